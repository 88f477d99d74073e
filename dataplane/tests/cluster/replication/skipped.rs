//! A pass that leaves work out says so, and is no success.

use std::fs;
use std::time::Instant;

use serde_json::Value;
use spinetail_protocol::constraints::Tier;
use spinetail_ring::{Ring, RingDevice, RingId};

use super::{CODED, REPLICATED, TestObject, assert_pass, device_path, fetch, task_metric};
use crate::harness::{Cluster, Software, UNTHROTTLED, spinetail};

fn unthrottled_node() -> Cluster {
    let mut cluster = Cluster::stopped(1);
    cluster.nodes[0].options = UNTHROTTLED.into();
    cluster.nodes[0].restart();
    cluster
}

#[test]
fn an_absent_device_fails_every_job_and_the_repair_lag_goes_on_growing() {
    let cluster = unthrottled_node();
    let completion = || {
        let recon: Value =
            serde_json::from_str(&fetch(&cluster, "/recon/replication/object")).unwrap();
        recon["replication_last"].as_f64().unwrap()
    };
    assert_pass(&cluster, "replicate", 0, &[]);
    let clean_pass_ended = Instant::now();
    let last_completion = completion();

    fs::remove_dir_all(device_path(&cluster, 5)).unwrap();
    for job in ["audit", "update", "reap", "gc", "sync", "replicate"] {
        assert_pass(&cluster, job, 1, &[" 1 failed", "skipped: d5 is in a ring, but unmounted"]);
    }
    for task in ["object replicator", "object reconstructor", "container replicator"] {
        let least_lag = clean_pass_ended.elapsed().as_secs_f64();
        assert!(task_metric(&cluster, "repair_lag_seconds", task) >= least_lag, "{task}");
        assert_eq!(task_metric(&cluster, "chore_skipped", task), 1.0, "{task}");
    }
    assert_eq!(completion(), last_completion);
    let status = spinetail().arg("status").arg(cluster.nodes[0].conf(Tier::Object)).output();
    let status = String::from_utf8(status.unwrap().stdout).unwrap();
    assert_eq!(status.matches("! skipped by scrub, expiry,").count(), 1, "{status}");

    fs::create_dir(device_path(&cluster, 5)).unwrap();
    assert_pass(&cluster, "replicate", 0, &[]);
    assert_eq!(task_metric(&cluster, "chore_skipped", "object replicator"), 0.0);
    assert!(completion() > last_completion);
}

#[test]
fn an_absent_device_without_partitions_fails_no_job() {
    let mut cluster = unthrottled_node();
    let address = cluster.nodes[0].address(Tier::Container);
    let path = cluster.swift_dir().join(RingId::Container.file_name());
    // There is no d6. Three replicas of four partitions don't reach it, but those of eight do.
    for (part_power, exit_code) in [(2, 0), (3, 1)] {
        let devices = (0..7).map(|id| RingDevice::new(id, &format!("d{id}"), address.into()));
        Ring::striped(devices.collect(), part_power, 3).unwrap().save(&path).unwrap();
        cluster.nodes[0].restart();
        for job in ["audit", "replicate"] {
            assert_pass(&cluster, job, exit_code, &[]);
        }
    }
}

#[test]
fn objects_of_a_policy_without_a_ring_are_skipped() {
    let mut cluster = Cluster::object_server(Software::Spinetail, "");
    TestObject::new(&cluster, CODED, "a/c/o").store(b"body", |put| put);
    fs::remove_file(cluster.swift_dir().join("object-1.ring.gz")).unwrap();
    cluster.nodes[0].restart();
    assert_pass(&cluster, "replicate", 1, &["skipped: policy coded is not repaired without its"]);
}

#[test]
fn what_a_device_holds_under_an_unknown_policy_is_skipped() {
    let cluster = Cluster::object_server(Software::Spinetail, "");
    let object = TestObject::new(&cluster, REPLICATED, "a/c/o");
    let put = object.put(0, &cluster.timestamp(), b"body");
    put.header("X-Container-Partition", 0).expect(201);
    let device = device_path(&cluster, object.device(0));
    for (job, base) in [("replicate", "objects"), ("update", "async_pending")] {
        let unknown = device.join(format!("{base}-9"));
        fs::rename(device.join(base), &unknown).unwrap();
        assert_pass(&cluster, job, 1, &[&format!("{base}-9\" is of a policy that swift.conf")]);
        fs::remove_dir_all(&unknown).unwrap();
        fs::create_dir_all(unknown.join("123")).unwrap();
        assert_pass(&cluster, job, 0, &[]);
    }
}

#[test]
fn listings_on_a_device_that_has_left_the_ring_are_skipped() {
    let cluster = unthrottled_node();
    cluster.create("a");
    let gone = cluster.replicas("a").remove(0).device;
    let server = cluster.nodes[0].address(Tier::Account);
    let names = (0..6).map(|id| format!("d{id}")).filter(|name| *name != gone);
    let devices = (0..).zip(names).map(|(id, name)| RingDevice::new(id, &name, server.into()));
    let path = cluster.swift_dir().join(RingId::Account.file_name());
    Ring::striped(devices.collect(), 2, 3).unwrap().save(&path).unwrap();
    assert_pass(&cluster, "replicate", 1, &[&format!("skipped: {gone} holds accounts")]);
}

#[test]
fn an_expirer_queue_that_is_out_of_reach_is_skipped() {
    let mut cluster = Cluster::stopped(2);
    cluster.nodes[0].serve_objects_with(Software::Spinetail);
    cluster.nodes[1].restart();
    for ring in [RingId::Account, RingId::Container] {
        let tier = if ring == RingId::Account { Tier::Account } else { Tier::Container };
        let device = RingDevice::new(0, "d1", cluster.nodes[1].address(tier).into());
        let path = cluster.swift_dir().join(ring.file_name());
        Ring::striped(vec![device], 2, 1).unwrap().save(&path).unwrap();
    }
    cluster.create(".expiring_objects");
    cluster.create(".expiring_objects/9999999999");
    assert_eq!(cluster.nodes[1].run("update"), 0);
    assert_pass(&cluster, "audit", 0, &[]);
    cluster.nodes[1].kill();
    assert_pass(&cluster, "audit", 1, &[" 1 failed"]);
}
