//! The container and account servers, and the jobs that look after their listings.

mod audit;
mod policies;
mod replication;
mod requests;
mod shard_ranges;
mod stock;

use std::fs;
use std::path::PathBuf;

use spinetail_protocol::constraints::Tier;
use spinetail_ring::SwiftConf;

use crate::harness::{Cluster, Node, Replica, Request};

const EXPIRE_AT: &str = "X-Backend-Spinetail-Expire-At";
const POLICY: &str = "X-Backend-Storage-Policy-Index";

/// Nodes without object servers, with `options` in their `[DEFAULT]`.
fn listing_nodes(nodes: usize, options: &str) -> Cluster {
    let mut cluster = Cluster::stopped(nodes);
    for node in &mut cluster.nodes {
        node.software.retain(|(tier, _)| *tier != Tier::Object);
        node.options = options.into();
        node.restart();
    }
    cluster
}

fn node_of<'c>(cluster: &'c mut Cluster, replica: &Replica) -> &'c mut Node {
    let serves =
        |node: &&mut Node| Tier::ALL.iter().any(|&tier| node.address(tier) == replica.server);
    cluster.nodes.iter_mut().find(serves).unwrap()
}

fn device_of(cluster: &mut Cluster, replica: &Replica) -> PathBuf {
    node_of(cluster, replica).devices.join(&replica.device)
}

/// The same replica as it would be on the device `steps` further round the ring.
fn moved(cluster: &Cluster, replica: &Replica, steps: usize) -> Replica {
    let id = (replica.device[1..].parse::<usize>().unwrap() + steps) % 6;
    let server = cluster.nodes[id % cluster.nodes.len()].address(Tier::Container);
    Replica { server, device: format!("d{id}"), partition: replica.partition }
}

/// The PUT of an object's row in `a/c`.
fn row(cluster: &Cluster, replica: &Replica, name: &str) -> Request {
    let request = cluster.request_to(replica, "PUT", &format!("a/c/{name}"));
    request.header("X-Size", 3).header("X-Content-Type", "text/plain").header("X-Etag", "e")
}

/// Tells a replica of an account how many objects the container `name` has.
fn report(cluster: &Cluster, replica: &Replica, name: &str, objects: u64) {
    let request =
        cluster.request_to(replica, "PUT", name).header("X-Put-Timestamp", "0000000001.00000");
    let request = request.header("X-Delete-Timestamp", 0).header("X-Bytes-Used", 2 * objects);
    request.header("X-Object-Count", objects).expect(201);
}

/// What each replica of `name` lists, or its status if that is a failure.
fn listings(cluster: &Cluster, name: &str) -> Vec<String> {
    let list = |replica: &Replica| match cluster.request_to(replica, "GET", name).send() {
        reply if reply.status < 300 => reply.text().trim_end().replace('\n', " "),
        reply => reply.status.to_string(),
    };
    cluster.replicas(name).iter().map(list).collect()
}

/// A header of each replica's HEAD, or nothing.
fn headers(cluster: &Cluster, name: &str, header: &str) -> Vec<String> {
    let head = |replica: &Replica| cluster.request_to(replica, "HEAD", name).send();
    cluster
        .replicas(name)
        .iter()
        .map(|replica| head(replica).header(header).unwrap_or("").into())
        .collect()
}

/// Runs `job` on every node, where nothing may fail. Returns how many items were done.
fn run_everywhere(cluster: &Cluster, job: &str) -> u64 {
    let run = |node: &Node| {
        assert_eq!(node.run(job), 0, "{job} failed");
        let output = fs::read_to_string(node.devices.with_file_name(format!("{job}.log"))).unwrap();
        output.split(' ').nth(1).unwrap().parse::<u64>().unwrap()
    };
    cluster.nodes.iter().map(run).sum()
}

fn replicate_call(cluster: &Cluster, replica: &Replica, name: &str, json: &str) -> Request {
    let hash = SwiftConf::load(cluster.swift_dir()).unwrap().salt.hash(&[name]);
    cluster.request_to(replica, "REPLICATE", &hash.to_string()).body(json)
}
