//! An unthrottled scrub of large objects, beside fio's sequential direct reads of the same device.
//!
//! `cargo build --release && cargo bench --bench scrub`

use std::time::Instant;

use spinetail_benches::{Cluster, Fio, Software, in_parallel};
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::constraints::Tier::Object;

const OBJECTS: usize = 32;
const OBJECT_BYTES: usize = 64 << 20;
const CLIENTS: usize = 8;
const ROUNDS: usize = 3;

/// Rates in MB/s.
#[derive(Clone, Copy)]
struct Round {
    scrub: f64,
    device: f64,
}

fn main() -> anyhow::Result<()> {
    println!(
        "| Engine | Scrub, MB/s | fio, MB/s | Ratio |\n|--------|------------:|----------:|------:|"
    );
    for software in [Software::Fs, Software::Packed] {
        let cluster = Cluster::new(
            software,
            1,
            "background = false\nfiles_per_second = 0\nbytes_per_second = 0",
        )?;
        let _server = cluster.serve(0, Object)?;
        let mut content = vec![0; OBJECT_BYTES];
        fastrand::fill(&mut content);
        in_parallel(CLIENTS, |first| {
            let mut objects = cluster.connect(0, Object)?;
            (first..OBJECTS).step_by(CLIENTS).try_for_each(|number| {
                objects.request("PUT", &format!("a/c/{number}"), "", &content).map(drop)
            })
        })?;
        let fio = Fio { pattern: "read", block_bytes: 1 << 20, depth: 8 };
        let round = |_| {
            let device = fio.bytes_per_second(cluster.dir(), 3.0)? / 1e6;
            let started = Instant::now();
            cluster.run_job(0, Tier::Object, "audit")?;
            let scrub = (OBJECTS * OBJECT_BYTES) as f64 / started.elapsed().as_secs_f64() / 1e6;
            anyhow::Ok(Round { scrub, device })
        };
        let mut rounds = (0..ROUNDS).map(round).collect::<anyhow::Result<Vec<_>>>()?;
        rounds.sort_by(|a, b| (a.scrub / a.device).total_cmp(&(b.scrub / b.device)));
        let Round { scrub, device } = rounds[ROUNDS / 2];
        println!(
            "| {:6} | {scrub:11.0} | {device:9.0} | {:5.2} |",
            software.name(),
            scrub / device
        );
    }
    Ok(())
}
