//! Nodes with both engines or with little memory, and requests to a device of a test's choice.

use std::fs;
use std::path::Path;

use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};
use serde_json::Value;
use spinetail_protocol::constraints::Tier;

use super::build::scratch_directory;
use super::{Cluster, Node, Process, Request, spinetail};

/// The replicated policies of the two engines.
pub const ENGINES: [u8; 2] = [0, 2];

/// Nodes that are yet to start, with a packed copy of each policy.
pub fn with_both_engines(nodes: usize, options: &str) -> Cluster {
    with_both_engines_in(scratch_directory(), nodes, options)
}

pub fn with_both_engines_in(parent: impl AsRef<Path>, nodes: usize, options: &str) -> Cluster {
    let mut cluster = Cluster::stopped_in(parent, nodes);
    let dir = cluster.swift_dir();
    let conf = fs::read_to_string(dir.join("swift.conf")).unwrap();
    let packed = include_str!("../../../dataplane/src/cli/dev/packed-policies.conf");
    fs::write(dir.join("swift.conf"), conf + packed).unwrap();
    for (ring, twin) in [("object", "object-2"), ("object-1", "object-3")] {
        fs::copy(dir.join(format!("{ring}.ring.gz")), dir.join(format!("{twin}.ring.gz"))).unwrap();
    }
    cluster.nodes.iter_mut().for_each(|node| node.options = options.into());
    cluster
}

/// A request to a device of the first node, whatever the rings say.
pub fn device_request(cluster: &Cluster, device: &str, method: &str, name: &str) -> Request {
    let mut replica = cluster.replicas(name).remove(0);
    replica.device = device.into();
    replica.server = cluster.nodes[0].address(Tier::ALL[name.matches('/').count()]);
    cluster.request_to(&replica, method, name).header("Content-Type", "a/b").body("")
}

pub fn under_policy(policy: u8, request: Request) -> Request {
    request.header("X-Backend-Storage-Policy-Index", policy)
}

/// The exit code of `spinetail WORDS` on a node's files, and all that it printed.
pub fn command(node: &Node, words: &str) -> (i32, String) {
    let confs = Tier::ALL.map(|tier| node.conf(tier));
    let output = spinetail().args(words.split(' ')).args(confs).output().unwrap();
    let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    (output.status.code().unwrap(), printed)
}

/// The device or the task of that name, as `spinetail status` has it.
pub fn status_of(node: &Node, kind: &str, name: &str) -> Value {
    let status: Value = serde_json::from_str(&command(node, "status --json").1).unwrap();
    let all = status["processes"][0][kind].as_array().unwrap();
    all.iter().find(|it| it["name"] == name).unwrap().clone()
}

pub fn state(node: &Node, device: &str) -> Value {
    status_of(node, "devices", device)["state"].take()
}

/// Changes a soft limit of a running node.
pub fn limit(process: &Process, resource: Resource, current: Option<u64>) {
    let pid = Pid::from_raw(process.id() as i32);
    let maximum = getrlimit(resource).maximum;
    prlimit(pid, resource, Rlimit { current: current.or(maximum), maximum }).unwrap();
}

/// One of the figures in `/proc/PID/status`.
pub fn memory_bytes(process: &Process, field: &str) -> u64 {
    let status = fs::read_to_string(format!("/proc/{}/status", process.id())).unwrap();
    let figure = status.lines().find_map(|line| line.strip_prefix(field)).unwrap();
    figure.trim_end_matches("kB").trim().parse::<u64>().unwrap() << 10
}

/// The allocator reserves a gigabyte at a time unless told otherwise, and a cap would leave it all that.
pub const SMALL_ARENAS: (&str, &str) = ("MIMALLOC_ARENA_RESERVE", "32MiB");

/// Leaves 512 MiB to a node that was started with [`SMALL_ARENAS`].
pub fn cap_memory(process: &Process) {
    // This limit counts all that is reserved for writing, and no read-only map.
    limit(process, Resource::Data, Some(memory_bytes(process, "VmData:") + (512 << 20)));
}

pub fn start_capped(node: &mut Node) {
    node.environment.push((SMALL_ARENAS.0, SMALL_ARENAS.1.into()));
    node.restart();
    cap_memory(node.process());
}
