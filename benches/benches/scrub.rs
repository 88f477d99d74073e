//! An unthrottled scrub of large objects, beside fio's sequential direct reads of the same device.
//!
//! `cargo build --release && cargo bench --bench scrub`

use std::process::Command;
use std::time::Instant;

use anyhow::Context;
use spinetail_benches::{Site, Software, in_parallel};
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
        let (_server, mut content) = (site.serve(0, Object)?, vec![0; OBJECT_BYTES]);
        fastrand::fill(&mut content);
        in_parallel(CLIENTS, |first| {
            let mut objects = site.connect(0, Object)?;
            (first..OBJECTS).step_by(CLIENTS).try_for_each(|number| {
                objects.request("PUT", &format!("a/c/{number}"), "", &content).map(drop)
            })
        })?;
        let round = |_| {
            let (device, started) = (fio(&site)?, Instant::now());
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

/// MB/s, over a file as large as all the objects.
fn fio(site: &Site) -> anyhow::Result<f64> {
    let mut command = Command::new("fio");
    command.args([
        "--name=read",
        "--rw=read",
        "--bs=1M",
        "--direct=1",
        "--ioengine=io_uring",
        "--iodepth=8",
        "--minimal",
    ]);
    command.arg(format!("--size={}", OBJECTS * OBJECT_BYTES)).current_dir(site.dir());
    let report = String::from_utf8(command.output().context("can't run fio; install it")?.stdout)?;
    let kib_per_second =
        report.lines().last().and_then(|line| line.split(';').nth(6)?.parse::<f64>().ok());
    Ok(kib_per_second.context("fio gave no rate")? * 1024.0 / 1e6)
}
