//! spinetail beside stock Swift, nginx and fio: the tables and charts of `docs/performance.md`.
//!
//! `cargo build --release && cargo bench --bench compare [-- [LOAD...] [no-stock] [SECONDS [ROUNDS]]]`
//!
//! It needs two CPUs, 30 GB of disk, nginx, fio and memcached. A chart is drawn when all its loads have run.

mod background;
mod chart;
mod comparison;
mod generator;
mod loads;
mod md5;
mod nginx;
mod server_under_test;

use anyhow::ensure;
use spinetail_benches::numbers;

fn main() -> anyhow::Result<()> {
    let [seconds, rounds] = numbers([2.0, 3.0]);
    let mut words: Vec<_> = std::env::args().skip(1).collect();
    words.retain(|word| word.parse::<f64>().is_err() && word != "--bench");
    let has_stock = words.extract_if(.., |word| word == "no-stock").count() == 0;
    let mut loads = loads::all();
    let known: Vec<_> = loads.iter().map(|load| load.name).chain(["md5", "background"]).collect();
    ensure!(
        words.iter().all(|word| known.contains(&word.as_str())),
        "the loads are: {}",
        known.join(" ")
    );
    let is_chosen = |name: &str| words.is_empty() || words.iter().any(|word| word == name);
    loads.retain(|load| is_chosen(load.name));

    let mut results = Vec::new();
    if !loads.is_empty() {
        println!("{}", comparison::HEADING);
    }
    for load in &mut loads {
        load.servers.retain(|spec| has_stock || !spec.is_stock());
        let result = comparison::run(load, seconds, rounds as usize)?;
        print!("{}", result.rows());
        results.push(result);
    }
    if has_stock {
        chart::draw_all(&results)?;
    }
    if is_chosen("md5") {
        md5::run()?;
    }
    if is_chosen("background") {
        background::run(seconds, rounds as usize)?;
    }
    Ok(())
}
