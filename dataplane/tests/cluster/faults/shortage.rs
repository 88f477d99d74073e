//! Running out of descriptors, and panics, take nothing else down.

use std::fs;

use rustix::process::Resource;
use spinetail_protocol::constraints::Tier;

use super::{ENGINES, device_request, limit, state, under_policy, with_both_engines};
use crate::harness::{Connection, noise, wait_until};

#[test]
fn a_node_without_descriptors_refuses_and_then_recovers_all() {
    let mut cluster = with_both_engines(1, "background = true\ninterval = 0.2");
    cluster.nodes[0].restart();
    // The replicator would move it off any other device.
    let home = &*cluster.replicas("a/c/old").remove(0).device;
    let other = if home == "d0" { "d1" } else { "d0" };
    let body = noise(700_000);
    for policy in ENGINES {
        under_policy(policy, device_request(&cluster, home, "PUT", "a/c/old").body(&body))
            .expect(201);
    }
    // A packed upload needs no descriptor once its device has a volume.
    let mut requests = vec![device_request(&cluster, home, "PUT", "a/c/new").body(&body)];
    for policy in ENGINES {
        requests.push(under_policy(
            policy,
            device_request(&cluster, other, "PUT", "a/c/first").body("x"),
        ));
    }
    requests.push(device_request(&cluster, home, "GET", "a/c/old"));
    let served = |_| {
        let mut connection = device_request(&cluster, home, "GET", "a/c/none").begin();
        assert_eq!(connection.reply().status, 404);
        connection
    };
    let mut connections: Vec<_> = requests.iter().map(served).collect();
    let ring = cluster.swift_dir().join("account.ring.gz");
    let read = device_request(&cluster, home, "GET", "a/c/old");
    let node = &mut cluster.nodes[0];

    limit(node.process(), Resource::Nofile, Some(3));
    let mut waiting = Connection::open(node.address(Tier::Object));
    fs::copy(&ring, ring.with_extension("new")).unwrap();
    fs::rename(ring.with_extension("new"), ring).unwrap();
    for (connection, request) in connections.iter_mut().zip(&requests) {
        connection.write(request.bytes());
        assert_eq!(connection.reply().status, 503);
    }
    node.process().await_state("the ring is tried", |it| it.log().contains("lack of descriptors"));

    limit(node.process(), Resource::Nofile, None);
    waiting.write(read.bytes());
    assert!(waiting.reply().body == body);
    node.process().await_state("the ring is read", |it| it.log().contains("loaded ring"));
    requests.iter().for_each(|request| assert!(matches!(request.send().status, 200 | 201)));
    assert!(under_policy(2, read).expect(200).body == body);
    wait_until("all is well", || [home, other].iter().all(|it| state(node, it) == "ok"));
    assert!(node.files("quarantined").is_empty());
}

#[test]
#[cfg_attr(not(debug_assertions), ignore = "only a debug build panics on cue")]
fn a_panic_ends_only_its_request_or_its_pass() {
    let mut cluster = with_both_engines(1, "");
    cluster.nodes[0].environment.push(("SPINETAIL_PANIC_AT", "compactor".into()));
    cluster.nodes[0].restart();
    let mut bystander = cluster.upload("a/c/o", "half").header("Content-Length", 8).begin();
    for _ in 0..2 {
        cluster.upload("a/c/compactor", "").expect(500);
        assert_eq!(["audit", "update"].map(|job| cluster.nodes[0].run(job)), [1, 0]);
        assert!(cluster.nodes[0].last_run("audit").contains(" 1 failed"));
    }
    bystander.write("done");
    assert_eq!(bystander.reply().status, 201);
}
