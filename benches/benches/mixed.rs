//! Mixed load on three nodes with every job on. It fails on any error, on a body or a listing that
//! is wrong, and if memory or descriptors grow.
//!
//! `cargo build --release && cargo bench --bench mixed -- [MINUTES [OPERATIONS_PER_SECOND]]`
//!
//! A rate of zero is no limit.

use std::fs;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use spinetail_benches::{Cluster, Process, Software, Workload, in_parallel, numbers, program};
use spinetail_client::Client;
use spinetail_protocol::constraints::Tier;
use spinetail_runtime::block_on;

const NODES: usize = 3;
const CLIENTS: usize = 8;
const SAMPLES: u32 = 30;
/// How long jobs have, after the load, to empty what was purged or deleted.
const CLEANUP_TIME: Duration = Duration::from_secs(180);
/// A run shorter than this is mostly warm-up, so growth in it says nothing.
const MIN_SPAN_FOR_GROWTH_CHECK: Duration = Duration::from_secs(600);
const CODED: &str = "policy_type = erasure_coding\nec_type = liberasurecode_rs_vand\n\
    ec_num_data_fragments = 2\nec_num_parity_fragments = 1";

fn main() -> anyhow::Result<()> {
    let [minutes, per_second] = numbers([10.0, 200.0]);
    let cluster = Cluster::new(Software::Fs, NODES, "interval = 5\nreclaim_age = 120")?;
    cluster.add_policy(1, CODED)?;
    cluster.add_policy(2, "diskfile_module = replication.packed")?;
    cluster.add_policy(3, &format!("{CODED}\ndiskfile_module = erasure_coding.packed"))?;
    let nodes = (0..NODES).map(|node| cluster.serve_all(node)).collect::<Result<Vec<_>, _>>()?;
    let span = Duration::from_secs_f64(60.0 * minutes);
    let end = Instant::now() + span;
    let (load, samples) = thread::scope(|scope| {
        let sampler = scope.spawn(|| sample(&nodes, span));
        let client =
            |number| block_on(run_client(&cluster, number, per_second / CLIENTS as f64, end));
        (in_parallel(CLIENTS, client), sampler.join().expect("it does not panic"))
    });
    let logged =
        (0..NODES).map(|node| count_errors(&cluster, node)).sum::<anyhow::Result<usize>>()?;
    load?;
    ensure!(logged == 0, "the nodes logged {logged} errors");
    let samples = samples?;
    if span < MIN_SPAN_FOR_GROWTH_CHECK {
        println!("No errors. The run was too short to judge growth.");
        return Ok(());
    }
    check_flat("memory", samples.iter().map(|it| it.heap_bytes), 5)?;
    check_flat("descriptors", samples.iter().map(|it| it.descriptors), 10)?;
    println!("No errors, and memory and descriptors are flat.");
    Ok(())
}

async fn run_client(
    cluster: &Cluster,
    number: usize,
    per_second: f64,
    end: Instant,
) -> anyhow::Result<()> {
    let client = Client::open(cluster.dir())?;
    let mut workload = Workload::new(number, &program(), cluster.dir());
    workload.prepare(&client).await?;
    workload.run(&client, per_second, end).await;
    let mut unsettled = workload.unsettled(&client).await;
    while !unsettled.is_empty() && Instant::now() < end + CLEANUP_TIME {
        thread::sleep(Duration::from_secs(2));
        unsettled = workload.unsettled(&client).await;
    }
    let errors = [workload.violations, workload.failures, unsettled].concat();
    println!("client {number}: {} operations, {} errors", workload.acknowledged, errors.len());
    errors.iter().take(10).for_each(|error| println!("  {error}"));
    errors.is_empty().then_some(()).context("a client met errors")
}

struct Sample {
    heap_bytes: u64,
    descriptors: u64,
}

/// The memory and the descriptors of all nodes together, over `span`.
fn sample(nodes: &[Process], span: Duration) -> anyhow::Result<Vec<Sample>> {
    println!("| Second | Heap, MiB | Descriptors |\n|--:|--:|--:|");
    let sample = |number| {
        thread::sleep(span / SAMPLES);
        let memory = nodes.iter().map(Process::heap_bytes).sum::<anyhow::Result<u64>>()?;
        let descriptors = nodes.iter().map(Process::descriptors).sum::<anyhow::Result<u64>>()?;
        println!("| {} | {} | {descriptors} |", (span / SAMPLES * number).as_secs(), memory >> 20);
        Ok(Sample { heap_bytes: memory, descriptors })
    };
    (1..=SAMPLES).map(sample).collect()
}

/// Compares the last third of the samples with the second, since the first is warm-up. The last may
/// be `percent` higher.
fn check_flat(what: &str, samples: impl Iterator<Item = u64>, percent: u64) -> anyhow::Result<()> {
    let mut samples: Vec<_> = samples.collect();
    let median = |third: &mut [u64]| *third.select_nth_unstable(third.len() / 2).1;
    let thirds: Vec<_> = samples.chunks_mut(SAMPLES as usize / 3).map(median).collect();
    let before = thirds[1];
    let after = thirds[2];
    ensure!(after <= before + before * percent / 100, "{what} grew from {before} to {after}");
    Ok(())
}

fn count_errors(cluster: &Cluster, node: usize) -> anyhow::Result<usize> {
    let log = fs::read_to_string(cluster.log(node, Tier::Object))?;
    let errors: Vec<_> = log.lines().filter(|line| line.contains("ERROR")).collect();
    errors.iter().take(10).for_each(|line| println!("node {node}: {line}"));
    Ok(errors.len())
}
