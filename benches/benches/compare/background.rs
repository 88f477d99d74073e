//! The latency of reads at a steady rate: on an idle node, and while it refills a peer and scrubs.

use std::fs;
use std::os::unix::fs::symlink;
use std::process::Command;

use anyhow::ensure;
use spinetail_benches::{Cluster, Cpu, Process, Software, median};
use spinetail_protocol::constraints::Tier::Object;
use spinetail_runtime::disk;

use crate::generator::Generator;

const READS: &str = "--mix get --objects 2000 --rate 5000 -c 64";
/// The scrub has no limit on its rate, where Swift's default is 20 files a second.
const OPTIONS: &str = "background = false\nfiles_per_second = 0\nbytes_per_second = 0";

pub(crate) fn run(seconds: f64, rounds: usize) -> anyhow::Result<()> {
    println!(
        "\n| Engine | GET p99 idle, ms | During repair and scrub | Ratio | Sent meanwhile, MB/s |\n|---|--:|--:|--:|--:|"
    );
    // Enough that neither job ends within a round.
    for (software, objects_per_second) in [(Software::Fs, 10_000.0), (Software::Packed, 50_000.0)] {
        let cluster = Cluster::new(software, 2, OPTIONS)?;
        let generator = Generator(vec!["--swift-dir".into(), cluster.dir().display().to_string()])
            .with(&format!("--server {}", cluster.address(0, Object)));
        let node = Cpu::Server.run(|| cluster.serve(0, Object))?;
        let reads = generator.clone().with(READS);
        generator
            .with(&format!("--container rest --objects {:.0}", objects_per_second * seconds))
            .fill()?;
        reads.fill()?;
        drop(node);
        let all = (0..rounds.max(1)).map(|_| round(&cluster, &reads, seconds));
        let all = all.collect::<anyhow::Result<Vec<_>>>()?;
        let idle = median(all.iter().map(|round| round.idle_p99_seconds).collect());
        let busy = median(all.iter().map(|round| round.busy_p99_seconds).collect());
        let sent = median(all.iter().map(|round| round.sent_bytes_per_second).collect());
        let name = software.name();
        let ratio = busy / idle;
        println!(
            "| `{name}` | {:.2} | {:.2} | {ratio:.1} | {:.0} |",
            idle * 1e3,
            busy * 1e3,
            sent / 1e6
        );
    }
    Ok(())
}

struct Round {
    /// Before the jobs start.
    idle_p99_seconds: f64,
    /// While both jobs run.
    busy_p99_seconds: f64,
    /// What the peer stored meanwhile.
    sent_bytes_per_second: f64,
}

fn round(cluster: &Cluster, reads: &Generator, seconds: f64) -> anyhow::Result<Round> {
    // The peer stands for another machine, so it keeps off the disk and takes only idle CPU time.
    let memory = tempfile::tempdir_in("/dev/shm")?;
    let devices = cluster.dir().join("node1/devices");
    fs::create_dir(memory.path().join("d"))?;
    fs::remove_dir_all(&devices).and_then(|()| symlink(memory.path(), &devices))?;
    let _node = Cpu::Server.run(|| cluster.serve(0, Object))?;
    let _peer = Cpu::Generator.run(|| {
        set_policy("--idle", 0)?;
        cluster.serve(1, Object)
    })?;
    let p99 = |seconds| {
        Cpu::Generator.run(|| {
            // Even at idle priority, the peer would keep an ordinary generator waiting for up to a
            // tick.
            if let Err(error) = set_policy("--fifo", 1) {
                eprintln!("{error}, so these latencies include the generator's own waits");
            }
            reads.measure(seconds)?.get("/total/latency_seconds/p99")
        })
    };
    rustix::fs::sync();
    // This fills the node's caches.
    p99(0.5)?;
    let idle = p99(seconds)?;
    let mut jobs: Vec<Process> = Cpu::Generator.run(|| {
        ["replicate", "audit"].into_iter().map(|job| cluster.start_job(0, Object, job)).collect()
    })?;
    let free_bytes = || disk::space(memory.path()).map(|space| space.free_bytes as f64);
    let free_before = free_bytes()?;
    let busy = p99(seconds)?;
    let sent = (free_before - free_bytes()?) / seconds;
    ensure!(sent > 0.0, "repair made no progress");
    for job in &mut jobs {
        ensure!(job.is_running()?, "a job ended before the round did");
    }
    Ok(Round { idle_p99_seconds: idle, busy_p99_seconds: busy, sent_bytes_per_second: sent })
}

/// Puts this thread under one of `chrt`'s policies, which the programs that it starts inherit.
fn set_policy(policy: &str, priority: u8) -> anyhow::Result<()> {
    let thread = rustix::thread::gettid().as_raw_nonzero().to_string();
    let mut chrt = Command::new("chrt");
    chrt.args([policy, "--pid", &priority.to_string(), &thread]);
    ensure!(chrt.status()?.success(), "`chrt {policy}` failed");
    Ok(())
}
