//! The real servers, engines and jobs of a small cluster, on simulated hosts, against a model.
//!
//! docs/testing.md says what is real and what is fake. `scripts/simulate` runs more seeds, or
//! replays one.

#![cfg(test)]

mod cluster;
mod convergence;
mod copies;
mod data_loss;
mod device_probe;
mod early_rows;
mod expiry_index;
mod fault_phase;
mod interruptions;
mod layout;
mod model;
mod operator;
mod scenario;
mod seeds;
mod verdict;
mod workload;
mod world;

use seeds::{Summary, run_in_subprocess};

/// As in the node.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// How many seeds run with the tests.
const USUAL_SEEDS: u64 = 120;
/// A sweep repairs any stale hash, so if seeds need one more often, it is hiding a fault.
const MIN_SEEDS_PER_AWAITED_SWEEP: u64 = 2000;
/// What so many seeds must have met with, taken together.
const EXPECTED_EVENTS: &[&str] = &[
    "acknowledged deletes",
    "acknowledged posts",
    "acknowledged purges",
    "acknowledged puts",
    "clock steps",
    "collapsed containers",
    "compacted volumes",
    "copies removed from handoffs",
    "crashes inside a disk call",
    "cut connections",
    "deleted accounts",
    "directories that lost changes",
    "dropped connections",
    "expired copies reaped",
    "failed syncs",
    "failed writes",
    "flipped bits",
    "flipped bits in rows",
    "items collected",
    "items reaped from accounts",
    "kills",
    "lost writes",
    "partitions",
    "pending updates delivered",
    "power cuts",
    "purges of sharded containers",
    "ring changes",
    "sharded containers",
    "shrunk shards",
    "split shards",
    "torn writes",
    "verified listings",
    "verified reads",
    "wiped disks",
    "writes to a full disk",
];

#[test]
fn no_seed_breaks_a_promise() {
    let summary = Summary::of(seeds::from_environment().unwrap_or(0..USUAL_SEEDS));
    println!("{summary}");
    assert!(summary.violations.is_empty(), "replay one with scripts/simulate SEED");
    let sweeps = summary.counts.get(scenario::AWAITED_SWEEPS).copied().unwrap_or(0);
    assert!(sweeps <= summary.seeds.div_ceil(MIN_SEEDS_PER_AWAITED_SWEEP), "too many took a sweep");
    for event in EXPECTED_EVENTS.iter().filter(|_| summary.seeds >= USUAL_SEEDS) {
        assert!(summary.counts.contains_key(*event), "there were no {event}");
    }
}

#[test]
fn a_seed_gives_the_same_trace_every_time() {
    let traces = || (0..8).map(|seed| run_in_subprocess(seed).unwrap().trace).collect::<Vec<_>>();
    let first = traces();
    assert_eq!(first, traces());
    assert!(!first[1..].contains(&first[0]));
}

#[test]
#[ignore = "the other tests run it, in a process for each seed"]
fn one_seed() {
    seeds::run_here();
}
