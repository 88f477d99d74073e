//! Refills an empty device with small objects over ssync: spinetail's engines, and stock Swift.
//!
//! `cargo build --release && cargo bench --bench refill [-- [fs] [packed] [stock] [OBJECTS]]`

use std::time::Instant;

use anyhow::ensure;
use spinetail_benches::{Cluster, Software, in_parallel};
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::constraints::Tier::Object;

const OBJECTS: usize = 50_000;
const OBJECT_BYTES: usize = 4096;
const CLIENTS: usize = 64;

fn main() -> anyhow::Result<()> {
    let objects = std::env::args().find_map(|it| it.parse().ok()).unwrap_or(OBJECTS);
    println!(
        "| Nodes  | Objects | Seconds | Objects/s |\n|--------|--------:|--------:|----------:|"
    );
    for software in Software::chosen() {
        let name = software.name();
        let seconds = refill(software, objects)?;
        println!("| {name:6} | {objects:7} | {seconds:7.1} | {:9.0} |", objects as f64 / seconds);
    }
    Ok(())
}

/// The seconds that one pass takes. Filling the source and checking the copy are not timed.
fn refill(software: Software, objects: usize) -> anyhow::Result<f64> {
    let cluster = Cluster::new(software, 2, "background = false")?;
    // Stock Swift's files are the same as those of our `fs` engine, which writes them sooner.
    let filler = cluster.serve_with_spinetail(0, Object)?;
    ask_for_each(&cluster, 0, "PUT", objects)?;
    drop(filler);
    let servers = [cluster.serve(0, Object)?, cluster.serve(1, Object)?];
    ensure!(std::process::Command::new("sync").status()?.success(), "sync failed");
    let started = Instant::now();
    match software {
        Software::Stock => cluster.start_stock(0, Object, "replicator", &["--once"])?.finish()?,
        _ => cluster.run_job(0, Tier::Object, "replicate")?,
    }
    let seconds = started.elapsed().as_secs_f64();
    drop(servers);
    let _checker = cluster.serve_with_spinetail(1, Object)?;
    ask_for_each(&cluster, 1, "GET", objects).map(|()| seconds)
}

/// Makes one request of each object on `node`. All must succeed.
fn ask_for_each(
    cluster: &Cluster,
    node: usize,
    method: &str,
    objects: usize,
) -> anyhow::Result<()> {
    in_parallel(CLIENTS, |first| {
        let mut connection = cluster.connect(node, Object)?;
        for number in (first..objects).step_by(CLIENTS) {
            let mut content = vec![0; OBJECT_BYTES];
            fastrand::Rng::with_seed(number as u64).fill(&mut content);
            let (sent, expected) = content.split_at(if method == "PUT" { OBJECT_BYTES } else { 0 });
            let reply = connection.request(method, &format!("a/c/{number}"), "", sent)?;
            ensure!(reply.body == expected, "object {number} has other content");
        }
        Ok(())
    })
}
