//! What cores share, on a node with more cores than the host may have CPUs. Each request has a
//! connection of its own, so the kernel spreads them over the cores.

use std::collections::HashSet;
use std::{fs, thread};

use serde_json::Value;
use spinetail_protocol::constraints::Tier;

use crate::harness::{Cluster, Request, noise, spinetail, wait_until};

const CORES: usize = 4;
const CLIENTS: usize = 8;
const OBJECTS_PER_CLIENT: usize = 10;

fn start(engine: &str) -> Cluster {
    let mut cluster = Cluster::stopped(1);
    let path = cluster.swift_dir().join("swift.conf");
    let option = format!("default = yes\ndiskfile_module = replication.{engine}");
    fs::write(&path, fs::read_to_string(&path).unwrap().replace("default = yes", &option)).unwrap();
    cluster.nodes[0].cores = CORES;
    cluster.nodes[0].options = "log_json = true".into();
    cluster.nodes[0].restart();
    let metrics = Request::new(cluster.nodes[0].address(Tier::Object), "GET", "/metrics");
    let expected = format!("spinetail_cores {CORES}\n");
    wait_until("all cores run", || metrics.expect(200).text().contains(&expected));
    cluster
}

fn concurrent_writes_are_read_listed_and_logged(engine: &str) {
    let mut cluster = start(engine);
    cluster.create("a/c");
    let container = cluster.replicas("a/c").remove(0);
    let requests_of = |client| {
        let mut requests = Vec::new();
        for number in 0..OBJECTS_PER_CLIENT {
            let name = format!("a/c/{client}-{number}");
            for version in 0..2 {
                let body = noise(1 + 700 * client + 3000 * number + version);
                let id = format!("{name}/{version}");
                let put = cluster.upload(&name, &body).updating(&container);
                requests.push((put.header("X-Trans-Id", id), cluster.request("GET", &name), body));
            }
        }
        requests
    };
    thread::scope(|scope| {
        for requests in (0..CLIENTS).map(requests_of) {
            scope.spawn(|| {
                for (put, get, body) in requests {
                    put.expect(201);
                    assert!(get.expect(200).body == body);
                }
            });
        }
    });
    let listing = cluster.request("GET", "a/c").expect(200);
    assert_eq!(listing.text().lines().count(), CLIENTS * OBJECTS_PER_CLIENT);

    let node = cluster.nodes[0].process();
    node.terminate();
    assert!(node.await_exit().success());
    let log = node.log();
    let lines = log.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    let requests = lines.filter(|line| line["message"] == "request" && line["txn"].is_string());
    let ids: Vec<_> = requests.map(|line| line["txn"].to_string()).collect();
    let puts = 2 * CLIENTS * OBJECTS_PER_CLIENT;
    assert_eq!((ids.len(), HashSet::<_>::from_iter(&ids).len()), (puts, puts));
}

#[test]
fn concurrent_writes_to_the_fs_engine_are_read_listed_and_logged() {
    concurrent_writes_are_read_listed_and_logged("fs");
}

#[test]
fn concurrent_writes_to_the_packed_engine_are_read_listed_and_logged() {
    concurrent_writes_are_read_listed_and_logged("packed");
}

#[test]
fn every_core_lets_go_of_a_device_that_is_released_or_replaced() {
    let cluster = start("packed");
    let get = cluster.request("GET", "a/c/o");
    let expect_of_every_core = |status| (0..8 * CORES).for_each(|_| _ = get.expect(status));
    let name = cluster.replicas("a/c/o").remove(0).device;
    let run = |command: &str| {
        let conf = cluster.nodes[0].conf(Tier::Object);
        let output = spinetail().args([command, &name]).arg(conf).output().unwrap();
        assert!(output.status.success(), "{output:?}");
    };
    cluster.upload("a/c/o", "old").expect(201);
    expect_of_every_core(200);
    run("release");
    expect_of_every_core(507);
    run("resume");
    expect_of_every_core(200);

    let device = cluster.nodes[0].devices.join(&name);
    fs::rename(&device, cluster.swift_dir().join("away")).unwrap();
    fs::create_dir(&device).unwrap();
    expect_of_every_core(404);
}
