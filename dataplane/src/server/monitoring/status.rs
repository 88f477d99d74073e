//! Gathers the node's status, for `/metrics` and `spinetail status`.

use std::collections::BTreeSet;
use std::sync::Arc;

use spinetail_runtime::{clock, memory};

use super::device_status;
use crate::config::ServerConfig;
use crate::state::Node;
use crate::state::addresses::wanted_addresses;
use crate::telemetry::job_metrics::ALWAYS_DESCRIBED;
use crate::telemetry::status::{NodeStatus, Server};
use crate::telemetry::time::{started_at, unix_seconds};
use crate::telemetry::{host, load, logging, metric, requests, sharding, tasks};

/// This blocks, but not for a device that hangs.
pub(crate) fn gather(node: &Arc<Node>) -> NodeStatus {
    ALWAYS_DESCRIBED.iter().for_each(|metric| metric.retain(|_| true));
    let devices = device_status::devices(node);
    let now = clock::now();
    let load = load::total();
    let process = host::usage();
    let budget = memory::usage();
    let config = node.config();
    let servers = config.servers.iter();
    NodeStatus {
        version: env!("CARGO_PKG_VERSION").into(),
        pid: std::process::id(),
        time: unix_seconds(now),
        started_at: started_at(),
        cores: load.cores,
        cpu_seconds: process.cpu_seconds,
        memory_bytes: process.resident_bytes,
        memory_budget_bytes: budget.limit_bytes,
        memory_budget_used_bytes: budget.used_bytes,
        memory_refusals: budget.refusals,
        memory_evictions: budget.evictions,
        connections: load.connections,
        requests_in_flight: load.requests,
        dropped_log_lines: logging::dropped_lines(),
        servers: servers.flat_map(|server| listeners_of(node, server)).collect(),
        devices,
        tasks: tasks::all(),
        requests: requests::counts(),
        metrics: metric::published(now),
        sharding: sharding::findings(&config),
    }
}

/// Under `servers_per_port` there is one for each address that the rings call for.
fn listeners_of(node: &Node, server: &ServerConfig) -> Vec<Server> {
    let addresses = match server.ring_ports_of {
        Some(_) => wanted_addresses(node, server.tier),
        None => server.configured_addresses().collect::<BTreeSet<_>>().into_iter().collect(),
    };
    let name = server.tier.name();
    addresses.iter().map(|it| Server { name: name.into(), address: it.to_string() }).collect()
}
