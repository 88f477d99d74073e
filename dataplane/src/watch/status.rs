//! All of a process's figures at one moment. `spinetail status --json` prints this as it is.

use std::collections::BTreeMap;
use std::collections::BTreeSet;
use std::sync::{Arc, LazyLock};

use serde::{Deserialize, Serialize};
use spinetail_protocol::Timestamp;
use spinetail_runtime::{clock, memory};

use super::chores::{self, ChoreStatus};
use super::{
    ALWAYS_DESCRIBED, DeviceStatus, Reading, RequestCounts, host, metric, requests, survey,
};
use crate::config::ServerConfig;
use crate::logging;
use crate::node::Node;
use crate::service::wanted_addresses;

/// Times are Unix seconds.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct NodeStatus {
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
    pub chores: Vec<ChoreStatus>,
    pub requests: Vec<RequestCounts>,
    pub metrics: Vec<Reading>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Server {
    pub name: String,
    pub address: String,
}

impl Server {
    /// Under `servers_per_port` there is one for each address that the rings call for.
    fn all_of(node: &Node, server: &ServerConfig) -> Vec<Self> {
        let addresses = match server.ring_ports_of {
            Some(_) => wanted_addresses(node, server.tier),
            None => server.configured_addresses().collect::<BTreeSet<_>>().into_iter().collect(),
        };
        let name = server.tier.name();
        addresses.iter().map(|it| Self { name: name.into(), address: it.to_string() }).collect()
    }
}

pub(super) fn unix_seconds(time: Timestamp) -> f64 {
    time.since(Timestamp::ZERO).as_secs_f64()
}

/// When this was first called, which the first core does.
pub(super) fn started_at() -> f64 {
    static STARTED_AT: LazyLock<f64> = LazyLock::new(|| unix_seconds(clock::now()));
    *STARTED_AT
}

impl NodeStatus {
    /// This blocks, but not for a device that hangs.
    pub(crate) fn gather(node: &Arc<Node>) -> Self {
        ALWAYS_DESCRIBED.iter().for_each(|metric| metric.retain(|_| true));
        let devices = survey::devices(node);
        let now = clock::now();
        let (cores, [connections, requests_in_flight]) = requests::load();
        let (cpu_seconds, memory_bytes) = host::usage();
        let budget = memory::usage();
        let servers = node.config.servers.iter();
        Self {
            version: env!("CARGO_PKG_VERSION").into(),
            pid: std::process::id(),
            time: unix_seconds(now),
            started_at: started_at(),
            cores,
            cpu_seconds,
            memory_bytes,
            memory_budget_bytes: budget.limit_bytes,
            memory_budget_used_bytes: budget.used_bytes,
            memory_refusals: budget.refusals,
            memory_evictions: budget.evictions,
            connections,
            requests_in_flight,
            dropped_log_lines: logging::dropped_lines(),
            servers: servers.flat_map(|server| Server::all_of(node, server)).collect(),
            devices,
            chores: chores::all(),
            requests: requests::counts(),
            metrics: metric::published(now),
        }
    }

    /// One line for each reason, since a device that is away is skipped by most chores.
    fn skips(&self) -> impl Iterator<Item = String> {
        let mut chores_by_reason = BTreeMap::<_, Vec<_>>::new();
        for chore in &self.chores {
            for why in &chore.skipped {
                chores_by_reason.entry(why).or_default().push(chore.name.as_str());
            }
        }
        let line = |(why, chores): (_, Vec<_>)| format!("skipped by {}: {why}", chores.join(", "));
        chores_by_reason.into_iter().map(line)
    }

    /// What needs an operator now.
    pub(crate) fn problems(&self) -> Vec<String> {
        let devices = self.devices.iter().filter_map(|device| {
            Some(format!(
                "device {} is {}: {}",
                device.name,
                device.state.name(),
                device.problem.as_ref()?
            ))
        });
        let chores = self.chores.iter().filter_map(|chore| {
            let failed = chore.last_pass?.failed.saturating_sub(chore.skipped.len() as u64);
            (failed > 0).then(|| {
                format!("{}: {failed} failed in its last pass; the log says why", chore.name)
            })
        });
        devices.chain(chores).chain(self.skips()).collect()
    }
}
