//! Runs the structures that threads share under shuttle, whose scheduler tries many interleavings.
//! A lost wake-up shows as a deadlock, and a failure prints the schedule that replays it.
//!
//! The files under test are the library's own. Only the modules beneath them are replaced.

#![cfg(test)]
#![allow(unreachable_pub, reason = "the library's files make items public")]

#[path = "../../src/commit_queue.rs"]
mod commit_queue;
#[path = "../../src/inbox.rs"]
mod inbox;
#[path = "../../src/job_queue.rs"]
mod job_queue;
#[path = "../../src/per_core.rs"]
#[allow(dead_code, reason = "only the inbox's use of it is checked")]
mod per_core;
#[path = "../../src/wake_queue.rs"]
#[allow(dead_code, reason = "the eventfd is not read")]
mod wake_queue;

mod commits;
mod core_slot;
mod jobs;
mod sync;
mod wakes;

use shuttle::scheduler::{PctScheduler, RandomScheduler};
use shuttle::{Config, Runner};

mod clock {
    pub(crate) fn instant() -> std::time::Instant {
        std::time::Instant::now()
    }
}

const DEFAULT_SCHEDULES: usize = 300;
const SEED: u64 = 1;
/// The second scheduler looks for faults that need up to this many threads to be held up.
const DEPTH: usize = 3;

fn check(model: fn()) {
    let schedules = std::env::var("SPINETAIL_SCHEDULES");
    let schedules = schedules.map_or(DEFAULT_SCHEDULES, |count| count.parse().unwrap());
    Runner::new(RandomScheduler::new_from_seed(SEED, schedules), Config::new()).run(model);
    Runner::new(PctScheduler::new_from_seed(SEED, DEPTH, schedules), Config::new()).run(model);
}
