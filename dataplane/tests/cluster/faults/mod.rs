//! Broken and full disks, stale devices, overload, shortages, panics and crashes.

mod broken;
mod disk;
mod fence;
mod full;
mod limits;
mod shortage;
mod soak;

use std::fs;

use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};
use serde_json::Value;
use spinetail_protocol::constraints::Tier;

use crate::harness::{Cluster, Node, Request, spinetail};

/// The replicated policies of the two engines.
const ENGINES: [u8; 2] = [0, 2];

/// Nodes that are yet to start, with a packed twin of each policy.
fn with_both_engines(nodes: usize, options: &str) -> Cluster {
    let mut cluster = Cluster::stopped(nodes);
    let dir = cluster.swift_dir();
    let conf = fs::read_to_string(dir.join("swift.conf")).unwrap();
    let packed = include_str!("../../../src/dev/packed-policies.conf");
    fs::write(dir.join("swift.conf"), conf + packed).unwrap();
    for (ring, twin) in [("object", "object-2"), ("object-1", "object-3")] {
        fs::copy(dir.join(format!("{ring}.ring.gz")), dir.join(format!("{twin}.ring.gz"))).unwrap();
    }
    cluster.nodes.iter_mut().for_each(|node| node.options = options.into());
    cluster
}

/// A request to a device of the first node, whatever the rings say.
fn on(cluster: &Cluster, device: &str, method: &str, name: &str) -> Request {
    let mut replica = cluster.replicas(name).remove(0);
    replica.device = device.into();
    replica.server = cluster.nodes[0].address(Tier::ALL[name.matches('/').count()]);
    cluster.request_to(&replica, method, name).header("Content-Type", "a/b").body("")
}

fn under(policy: u8, request: Request) -> Request {
    request.header("X-Backend-Storage-Policy-Index", policy)
}

/// The exit code of `spinetail WORDS` on a node's files, and all that it printed.
fn command(node: &Node, words: &str) -> (i32, String) {
    let confs = Tier::ALL.map(|tier| node.conf(tier));
    let output = spinetail().args(words.split(' ')).args(confs).output().unwrap();
    let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    (output.status.code().unwrap(), printed)
}

/// The device or the chore of that name, as `spinetail status` has it.
fn status_of(node: &Node, kind: &str, name: &str) -> Value {
    let status: Value = serde_json::from_str(&command(node, "status --json").1).unwrap();
    let all = status["processes"][0][kind].as_array().unwrap();
    all.iter().find(|it| it["name"] == name).unwrap().clone()
}

fn state(node: &Node, device: &str) -> Value {
    status_of(node, "devices", device)["state"].take()
}

/// Changes a soft limit of a running node.
fn limit(node: &mut Node, resource: Resource, current: Option<u64>) {
    let (pid, maximum) = (Pid::from_raw(node.process().id() as i32), getrlimit(resource).maximum);
    prlimit(pid, resource, Rlimit { current: current.or(maximum), maximum }).unwrap();
}
