//! An unthrottled scrub of large objects, beside fio's sequential direct reads of the same device.
//!
//! `cargo build --release && cargo bench --bench scrub`

use std::time::Instant;

use spinetail_benches::{Fio, Site, Software, in_parallel};
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::constraints::Tier::Object;

const OBJECTS: usize = 32;
const OBJECT_BYTES: usize = 64 << 20;
const CLIENTS: usize = 8;
const ROUNDS: usize = 3;

fn main() -> anyhow::Result<()> {
    println!(
        "| Engine | Scrub, MB/s | fio, MB/s | Ratio |\n|--------|------------:|----------:|------:|"
    );
    for software in [Software::Fs, Software::Packed] {
        let site = Site::new(
            software,
            1,
            "background = false\nfiles_per_second = 0\nbytes_per_second = 0",
        )?;
        let _server = site.serve(0, Object)?;
        let mut content = vec![0; OBJECT_BYTES];
        fastrand::fill(&mut content);
        in_parallel(CLIENTS, |first| {
            let mut objects = site.connect(0, Object)?;
            (first..OBJECTS).step_by(CLIENTS).try_for_each(|number| {
                objects.request("PUT", &format!("a/c/{number}"), "", &content).map(drop)
            })
        })?;
        let fio = Fio { pattern: "read", block_bytes: 1 << 20, depth: 8 };
        let round = |_| {
            let device = fio.bytes_per_second(site.dir(), 3.0)? / 1e6;
            let started = Instant::now();
            site.run(0, Tier::Object, "audit")?;
            anyhow::Ok((
                (OBJECTS * OBJECT_BYTES) as f64 / started.elapsed().as_secs_f64() / 1e6,
                device,
            ))
        };
        let mut rounds = (0..ROUNDS).map(round).collect::<anyhow::Result<Vec<_>>>()?;
        rounds.sort_by(|a, b| (a.0 / a.1).total_cmp(&(b.0 / b.1)));
        let (scrub, device) = rounds[ROUNDS / 2];
        println!(
            "| {:6} | {scrub:11.0} | {device:9.0} | {:5.2} |",
            software.name(),
            scrub / device
        );
    }
    Ok(())
}
