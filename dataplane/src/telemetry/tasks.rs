//! What each task's passes have come to since the start.

use std::collections::BTreeSet;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use spinetail_repair::PassReport;
use spinetail_runtime::{Tally, clock};

use super::metric::Metric;
use super::time::unix_seconds;
use crate::config::Job;

static REPAIR_LAG: Metric = Metric::gauge(
    "repair_lag_seconds",
    "The time since the last replication pass without a failure or a skip began, or else since the start",
    &["chore"],
);

static TASKS: Mutex<Vec<TaskStatus>> = Mutex::new(Vec::new());

/// Times are Unix seconds.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct TaskStatus {
    pub name: String,
    pub job: String,
    pub passes: u64,
    /// Those in which any item failed.
    pub failed_passes: u64,
    pub items_done: u64,
    pub items_failed: u64,
    pub running_since: Option<f64>,
    pub last_success: Option<f64>,
    pub last_pass: Option<Pass>,
    /// What the last pass left out, and why. Each counts as one of its failures.
    #[serde(default)]
    pub skipped: BTreeSet<String>,
    /// How many the last pass met.
    #[serde(default)]
    pub orphans: u64,
    /// When the last pass ended that skipped nothing.
    #[serde(skip)]
    pub last_completion: Option<f64>,
    /// The last pass that found anything to do.
    #[serde(skip)]
    pub last_busy_pass: Option<Pass>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Pass {
    pub finished_at: f64,
    pub seconds: f64,
    pub done: u64,
    pub failed: u64,
}

fn update(name: &str, change: impl FnOnce(&mut TaskStatus)) {
    TASKS.lock().iter_mut().find(|task| task.name == name).map(change);
}

/// Makes a task known before its first pass.
pub(crate) fn register(name: &str, job: Job) {
    let mut tasks = TASKS.lock();
    if tasks.iter().all(|task| task.name != name) {
        tasks.push(TaskStatus { name: name.into(), job: job.to_string(), ..Default::default() });
        if job == Job::Replicate {
            REPAIR_LAG.set_since(&[name], clock::now());
        }
    }
}

pub(crate) fn begin_pass(name: &str) {
    update(name, |task| task.running_since = Some(unix_seconds(clock::now())));
}

/// For work that is in no pass's report.
pub(crate) fn count_items(name: &str, items: Tally) {
    update(name, |task| {
        task.items_done += items.done;
        task.items_failed += items.failed;
    });
}

/// Returns the skips and the orphans of the pass before.
pub(crate) fn end_pass(name: &str, job: Job, report: &PassReport, took: Duration) -> PassReport {
    let Tally { done, failed } = report.tally();
    let now = clock::now();
    let mut previous = PassReport::default();
    let pass = Pass { finished_at: unix_seconds(now), seconds: took.as_secs_f64(), done, failed };
    update(name, |task| {
        task.running_since = None;
        task.last_pass = Some(pass);
        previous.skipped = std::mem::replace(&mut task.skipped, report.skipped.clone());
        previous.orphans = std::mem::replace(&mut task.orphans, report.orphans);
        if report.skipped.is_empty() {
            task.last_completion = Some(pass.finished_at);
        }
        task.passes += 1;
        task.items_done += done;
        task.items_failed += failed;
        if done + failed > 0 {
            task.last_busy_pass = Some(pass);
        }
        match failed {
            0 => task.last_success = Some(pass.finished_at),
            _ => task.failed_passes += 1,
        }
    });
    if job == Job::Replicate && failed == 0 {
        REPAIR_LAG.set_since(&[name], now.minus(took));
    }
    previous
}

pub(crate) fn all() -> Vec<TaskStatus> {
    TASKS.lock().clone()
}
