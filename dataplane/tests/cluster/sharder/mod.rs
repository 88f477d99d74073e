//! The `shard` job. Containers of 10 objects are split into shards of 5, two in each pass.

mod commands;
mod faults;
mod resizing;
mod stock;

use std::collections::BTreeSet;

use serde_json::{Value, json};
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::path::quote;

use crate::harness::{Cluster, Node, Replica, Request, UNTHROTTLED};

const ROOT: &str = "a/c";
const RECORD_TYPE: &str = "X-Backend-Record-Type";
const MAX_ROUNDS: usize = 12;

type Names = BTreeSet<String>;

fn options(threshold: usize) -> String {
    format!("{UNTHROTTLED}\nauto_shard = true\nshard_container_threshold = {threshold}")
}

/// Three container servers, each with one replica of every container.
fn container_nodes() -> Cluster {
    let mut cluster = Cluster::stopped(3);
    for node in &mut cluster.nodes {
        node.software.retain(|(tier, _)| *tier == Tier::Container);
        node.options = options(10);
        node.restart();
    }
    cluster
}

/// The node that has that replica of `container`.
fn node_at(cluster: &Cluster, container: &str, position: usize) -> usize {
    let server = cluster.replicas(container)[position].server;
    cluster.nodes.iter().position(|node| node.address(Tier::Container) == server).unwrap()
}

fn names(count: usize) -> Names {
    (0..count).map(|number| format!("é{number:02}")).collect()
}

/// Gives `replicas` the same rows, as uploads or as deletions.
fn update(cluster: &Cluster, replicas: &[Replica], container: &str, names: &Names, deleted: u8) {
    let created_at = cluster.timestamp();
    let row = |name| {
        json!({"name": name, "created_at": created_at, "size": 3, "content_type": "a/b",
            "etag": "e", "deleted": deleted, "storage_policy_index": 0})
    };
    let body = names.iter().map(row).collect::<Value>().to_string();
    for replica in replicas {
        cluster.request_to(replica, "UPDATE", container).body(&body).expect(202);
    }
}

fn opted_in(cluster: &Cluster, count: usize) -> Names {
    cluster.create(ROOT);
    for replica in cluster.replicas(ROOT) {
        let post = cluster.request_to(&replica, "POST", ROOT);
        post.header("X-Container-Sysmeta-Sharding", "True").expect(204);
    }
    update(cluster, &cluster.replicas(ROOT), ROOT, &names(count), 0);
    names(count)
}

fn records(request: Request, kind: &str) -> Vec<Value> {
    let reply = request.header(RECORD_TYPE, kind).query("format=json").expect(200);
    serde_json::from_slice(&reply.body).unwrap()
}

fn text(record: &Value, field: &str) -> String {
    record[field].as_str().unwrap().into()
}

/// The rows that one replica has itself.
fn rows(cluster: &Cluster, replica: &Replica, container: &str) -> Names {
    let listed = records(cluster.request_to(replica, "GET", container), "object");
    listed.iter().map(|row| text(row, "name")).collect()
}

fn ranges(cluster: &Cluster) -> Vec<Value> {
    records(cluster.request("GET", ROOT), "shard")
}

fn is_within(name: &str, range: &Value) -> bool {
    let upper = text(range, "upper");
    name > text(range, "lower").as_str() && (upper.is_empty() || name <= upper.as_str())
}

fn root_headers(cluster: &Cluster, header: &str) -> Vec<String> {
    let head = |replica: &Replica| cluster.request_to(replica, "HEAD", ROOT).expect(204);
    cluster.replicas(ROOT).iter().map(|it| head(it).header(header).unwrap().into()).collect()
}

fn root_states(cluster: &Cluster) -> Vec<String> {
    root_headers(cluster, "X-Backend-Sharding-State")
}

/// Lists `container` as the proxy does, if it tries each container's replicas from `first` on.
fn follow_listing(cluster: &Cluster, container: &str, first: usize, visited: &[&str]) -> Names {
    let kind = if visited.contains(&container) { "object" } else { "auto" };
    let mut replicas = cluster.replicas(container);
    replicas.rotate_left(first);
    let get = |replica: &Replica| {
        let get = cluster.request_to(replica, "GET", container).query("format=json&states=listing");
        get.header(RECORD_TYPE, kind).header("X-Backend-Storage-Policy-Index", 0).send()
    };
    let reply = replicas.iter().map(get).find(|reply| reply.status == 200);
    let reply = reply.unwrap_or_else(|| panic!("no replica lists {}", quote(container)));
    let listed: Vec<Value> = serde_json::from_slice(&reply.body).unwrap();
    if reply.header(RECORD_TYPE) != Some("shard") {
        return listed.iter().map(|row| text(row, "name")).collect();
    }
    let visited = [visited, &[container]].concat();
    let within = |range: &Value| {
        let mut names = follow_listing(cluster, &text(range, "name"), first, &visited);
        names.retain(|name| is_within(name, range));
        names
    };
    listed.iter().flat_map(within).collect()
}

#[track_caller]
fn assert_listed(cluster: &Cluster, expected: &Names) {
    for first in 0..3 {
        assert_eq!(&follow_listing(cluster, ROOT, first, &[]), expected, "from replica {first}");
    }
}

/// Whether the root has only `count` active ranges and the right totals, and each replica of each
/// shard has just its own rows.
fn is_settled(cluster: &Cluster, expected: &Names, count: usize) -> bool {
    let shards = ranges(cluster);
    let has_own_rows = |range: &Value| {
        let own: Names = expected.iter().filter(|name| is_within(name, range)).cloned().collect();
        let name = text(range, "name");
        cluster.replicas(&name).iter().all(|replica| rows(cluster, replica, &name) == own)
    };
    root_states(cluster) == ["sharded"; 3]
        && shards.len() == count
        && shards.iter().all(|range| range["state"] == 40 && has_own_rows(range))
        && cluster.replicas(ROOT).iter().all(|replica| rows(cluster, replica, ROOT).is_empty())
        && root_headers(cluster, "X-Container-Object-Count") == vec![expected.len().to_string(); 3]
}

/// Runs `pass` on one node after another, from the root's leader on.
#[track_caller]
fn run_until(cluster: &Cluster, pass: impl Fn(&Node), is_done: impl Fn() -> bool) {
    for position in (0..3).cycle().take(3 * MAX_ROUNDS) {
        pass(&cluster.nodes[node_at(cluster, ROOT, position)]);
        if is_done() {
            return;
        }
    }
    panic!("the ranges are {:#?}", ranges(cluster));
}

#[track_caller]
fn shard(node: &Node) {
    assert_eq!(node.run("shard"), 0);
}

/// Every listing on the way has all of `expected`.
#[track_caller]
fn settle(cluster: &Cluster, expected: &Names, count: usize) {
    run_until(cluster, shard, || {
        assert_listed(cluster, expected);
        is_settled(cluster, expected, count)
    });
}

fn recon(node: &Node) -> Value {
    let reply = Request::new(node.address(Tier::Container), "GET", "/recon/sharding").expect(200);
    serde_json::from_slice::<Value>(&reply.body).unwrap()["sharding_stats"]["sharding"].clone()
}
