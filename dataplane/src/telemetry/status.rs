//! All of a process's figures at one moment. `spinetail status --json` prints this as it is.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use spinetail_sharder::Findings;

use super::device_status::DeviceStatus;
use super::metric::Reading;
use super::requests::RequestCounts;
use super::tasks::TaskStatus;

/// Times are Unix seconds.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct NodeStatus {
    pub version: String,
    pub pid: u32,
    pub time: f64,
    pub started_at: f64,
    pub cores: usize,
    pub cpu_seconds: f64,
    pub memory_bytes: u64,
    pub memory_budget_bytes: usize,
    pub memory_budget_used_bytes: usize,
    pub memory_refusals: u64,
    pub memory_evictions: u64,
    pub connections: usize,
    pub requests_in_flight: usize,
    pub dropped_log_lines: u64,
    pub servers: Vec<Server>,
    pub devices: Vec<DeviceStatus>,
    #[serde(rename = "chores")]
    pub tasks: Vec<TaskStatus>,
    pub requests: Vec<RequestCounts>,
    pub metrics: Vec<Reading>,
    pub sharding: Findings,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Server {
    pub name: String,
    pub address: String,
}

impl NodeStatus {
    /// One line for each reason, since a device that is away is skipped by most tasks.
    fn skips(&self) -> impl Iterator<Item = String> {
        let mut tasks_by_reason = BTreeMap::<_, Vec<_>>::new();
        for task in &self.tasks {
            for why in &task.skipped {
                tasks_by_reason.entry(why).or_default().push(task.name.as_str());
            }
        }
        let line = |(why, tasks): (_, Vec<_>)| format!("skipped by {}: {why}", tasks.join(", "));
        tasks_by_reason.into_iter().map(line)
    }

    /// What needs an operator now.
    pub fn problems(&self) -> Vec<String> {
        let devices = self.devices.iter().filter_map(|device| {
            Some(format!(
                "device {} is {}: {}",
                device.name,
                device.state.name(),
                device.problem.as_ref()?
            ))
        });
        let tasks = self.tasks.iter().filter_map(|task| {
            let failed = task.last_pass?.failed.saturating_sub(task.skipped.len() as u64);
            (failed > 0).then(|| {
                format!("{}: {failed} failed in its last pass; the log says why", task.name)
            })
        });
        devices.chain(tasks).chain(self.skips()).collect()
    }
}
