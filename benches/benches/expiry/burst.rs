//! Many objects with one deadline, and what reclaiming them does to reads.
//!
//! The node has one CPU and its clients another, so that a read waits for the node alone.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Instant;

use anyhow::ensure;
use spinetail_benches::{Cpu, Software, in_parallel, unix_time};
use spinetail_protocol::constraints::Tier;

use crate::node::{CONTAINERS, Node, is_reaped, name, sleep_until};
use crate::percentile;

const CLIENTS: usize = 64;
/// The burst is over when this many of its objects, spread evenly, are all reaped.
const SAMPLES: usize = 500;
const NEVER: u64 = 9_999_999_999;
const FILL_TIME_MARGIN: f64 = 1.4;
const IDLE_SECS: f64 = 8.0;

pub(crate) fn run(software: Software, objects: usize) -> anyhow::Result<()> {
    let node = Cpu::Server.run(|| Node::start(software))?;
    Cpu::Generator.run(|| measure(&node, objects))
}

fn measure(node: &Node, objects: usize) -> anyhow::Result<()> {
    // These never expire, and are the ones that are read. Storing them also shows how far off the
    // deadline must be.
    let permanent = (objects / 20).max(CLIENTS);
    let started = unix_time();
    fill(node, permanent, NEVER)?;
    let deadline = (unix_time()
        + (unix_time() - started) * FILL_TIME_MARGIN * objects as f64 / permanent as f64
        + 1.5 * IDLE_SECS) as u64;
    fill(node, objects, deadline)?;
    ensure!(unix_time() + IDLE_SECS < deadline as f64, "filling took longer than foreseen");
    ensure!(listed(node)? == permanent + objects, "the listings are incomplete");
    sleep_until(deadline as f64 - IDLE_SECS);
    let idle = read(node, permanent, || unix_time() < deadline as f64)?;
    let is_over = AtomicBool::new(false);
    let (still_listed, seconds, busy) = thread::scope(|scope| {
        let busy = scope.spawn(|| read(node, permanent, || !is_over.load(Relaxed)));
        let outcome = listed(node)
            .and_then(|listed| Ok((listed - permanent, await_reaping(node, objects, deadline)?)));
        is_over.store(true, Relaxed);
        let (still_listed, seconds) = outcome?;
        anyhow::Ok((still_listed, seconds, busy.join().expect("the reader panicked")?))
    })?;
    println!("{}: {objects} objects with one deadline", node.cluster.software.name());
    println!("  still counted at that second: {still_listed}");
    println!("  reclaimed in {seconds:.1} s: {:.0}/s", objects as f64 / seconds);
    println!(
        "  GET p99, idle and meanwhile: {:.0} µs, {:.0} µs",
        percentile(idle, 0.99),
        percentile(busy, 0.99)
    );
    Ok(())
}

fn fill(node: &Node, count: usize, deadline: u64) -> anyhow::Result<()> {
    in_parallel(CLIENTS, |first| {
        let mut objects = node.cluster.connect(0, Tier::Object)?;
        (first..count)
            .step_by(CLIENTS)
            .try_for_each(|number| node.upload(&mut objects, &name(number, deadline), deadline))
    })
}

fn listed(node: &Node) -> anyhow::Result<usize> {
    let mut containers = node.cluster.connect(0, Tier::Container)?;
    let count = |container| {
        let reply = containers.request("HEAD", &format!("a/c{container}"), "", b"")?;
        anyhow::Ok(reply.headers.parsed::<usize>("X-Container-Object-Count").unwrap_or(0))
    };
    (0..CONTAINERS).map(count).sum()
}

/// The microseconds that each GET took, for as long as `should_continue` returns true.
fn read(
    node: &Node,
    permanent: usize,
    should_continue: impl Fn() -> bool,
) -> anyhow::Result<Vec<f64>> {
    let mut objects = node.cluster.connect(0, Tier::Object)?;
    let mut latencies = Vec::new();
    // Few enough to leave the server to its expiry.
    let gets_per_second = if node.cluster.software == Software::Stock { 20.0 } else { 500.0 };
    while should_continue() {
        let asked_at = unix_time();
        let started = Instant::now();
        objects.request("GET", &name(fastrand::usize(..permanent), NEVER), "", b"")?;
        latencies.push(started.elapsed().as_secs_f64() * 1e6);
        sleep_until(asked_at + 1.0 / gets_per_second);
    }
    Ok(latencies)
}

/// The seconds from the deadline until the burst is over.
fn await_reaping(node: &Node, count: usize, deadline: u64) -> anyhow::Result<f64> {
    let mut objects = node.cluster.connect(0, Tier::Object)?;
    for number in (0..count).step_by(count.div_ceil(SAMPLES)) {
        while !is_reaped(&mut objects, &name(number, deadline))? {
            ensure!(unix_time() < deadline as f64 + 600.0, "it takes over ten minutes");
            sleep_until(unix_time() + 0.05);
        }
    }
    Ok(unix_time() - deadline as f64)
}
