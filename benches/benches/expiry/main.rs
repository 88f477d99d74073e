//! Expiry on one node: spinetail's engines, and stock Swift with its expirer, which needs memcached.
//!
//! `cargo build --release && cargo bench --bench expiry -- stream|burst [fs] [packed] [stock] [SIZE]`,
//! where the size is the stream's seconds or the burst's objects.

mod burst;
mod node;
mod stream;

use spinetail_benches::Software;

fn main() -> anyhow::Result<()> {
    let size = std::env::args().find_map(|it| it.parse().ok());
    let is_named = |word: &str| std::env::args().any(|it| it == word);
    for software in Software::chosen() {
        // Each kind of node gets as much work as it can do in a few minutes.
        let (seconds, objects) = match software {
            Software::Stock => (30, 500),
            Software::Fs => (120, 20_000),
            Software::Packed => (120, 200_000),
        };
        if !is_named("burst") {
            stream::run(software, size.unwrap_or(seconds))?;
        }
        if !is_named("stream") {
            burst::run(software, size.unwrap_or(objects))?;
        }
    }
    Ok(())
}

fn percentile(mut values: Vec<f64>, fraction: f64) -> f64 {
    values.sort_by(f64::total_cmp);
    values.get((values.len() as f64 * fraction) as usize).copied().unwrap_or(f64::NAN)
}
