//! Refills an empty device with small objects over ssync: spinetail's engines, and stock Swift.
//!
//! `cargo build --release && cargo bench --bench refill [-- [fs] [packed] [stock] [OBJECTS]]`

mod pair;

use std::thread;
use std::time::Instant;

use anyhow::ensure;
use pair::{Pair, Software};

const OBJECTS: usize = 50_000;
const OBJECT_BYTES: usize = 4096;
const CLIENTS: usize = 64;

fn main() -> anyhow::Result<()> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let objects = arguments.iter().find_map(|it| it.parse().ok()).unwrap_or(OBJECTS);
    let all = [("fs", Software::Fs), ("packed", Software::Packed), ("stock", Software::Stock)];
    let is_named = |name: &str| arguments.iter().any(|it| it == name);
    let none_is_named = !all.iter().any(|(name, _)| is_named(name));
    println!(
        "| Nodes  | Objects | Seconds | Objects/s |\n|--------|--------:|--------:|----------:|"
    );
    for (name, software) in all.into_iter().filter(|(name, _)| none_is_named || is_named(name)) {
        let seconds = refill(software, objects)?;
        println!("| {name:6} | {objects:7} | {seconds:7.1} | {:9.0} |", objects as f64 / seconds);
    }
    Ok(())
}

/// The seconds that one pass takes. Filling the source and checking the copy are not timed.
fn refill(software: Software, objects: usize) -> anyhow::Result<f64> {
    let pair = Pair::new(software)?;
    // Stock Swift's files are the same as those of our `fs` engine, which writes them sooner.
    let filler = pair.serve_with_spinetail(0)?;
    ask_for_each(&pair, 0, "PUT", objects)?;
    drop(filler);
    let servers = (pair.serve(0)?, pair.serve(1)?);
    ensure!(std::process::Command::new("sync").status()?.success(), "sync failed");
    let started = Instant::now();
    pair.replicate(0)?;
    let seconds = started.elapsed().as_secs_f64();
    drop(servers);
    let _checker = pair.serve_with_spinetail(1)?;
    ask_for_each(&pair, 1, "GET", objects).map(|()| seconds)
}

/// Makes one request of each object on `node`. All must succeed.
fn ask_for_each(pair: &Pair, node: usize, method: &str, objects: usize) -> anyhow::Result<()> {
    let client = |first| {
        let mut connection = pair.connect(node)?;
        for number in (first..objects).step_by(CLIENTS) {
            let mut content = vec![0; OBJECT_BYTES];
            fastrand::Rng::with_seed(number as u64).fill(&mut content);
            let (sent, expected) = content.split_at(if method == "PUT" { OBJECT_BYTES } else { 0 });
            let reply = connection.request(method, &format!("a/c/{number}"), sent)?;
            ensure!(reply == expected, "object {number} has other content");
        }
        Ok(())
    };
    thread::scope(|scope| {
        let clients: Vec<_> =
            (0..CLIENTS).map(|first| scope.spawn(move || client(first))).collect();
        clients.into_iter().try_for_each(|client| client.join().expect("a client panicked"))
    })
}
