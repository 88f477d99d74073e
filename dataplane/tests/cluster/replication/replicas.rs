//! Handoffs, stand-ins, tombstones and addresses.

use std::fs;
use std::process::Command;
use std::time::Duration;

use spinetail_protocol::Endpoint;
use spinetail_protocol::constraints::Tier;

use super::{REPLICATED, TestObject, assert_pass, device_path, rewrite_ring, versions, wipe};
use crate::harness::{Cluster, Port, Request, Software, now, stock_python, wait_until};

fn one_node(options: &str) -> Cluster {
    Cluster::object_server(Software::Spinetail, options)
}

/// An object that only the fifth device has.
fn stray(cluster: &Cluster) -> TestObject<'_> {
    let object = TestObject::new(cluster, REPLICATED, "a/c/o");
    object.put(4, &cluster.timestamp(), b"body").expect(201);
    object
}

/// In one step, since the node keeps writing to a device that it has.
fn unmount(cluster: &Cluster, device: usize) {
    let away = cluster.swift_dir().join(format!("away{device}"));
    fs::rename(device_path(cluster, device), away).unwrap();
}

#[test]
fn a_handoff_stays_until_every_primary_has_it() {
    let cluster = one_node("");
    let object = stray(&cluster);
    unmount(&cluster, object.device(2));
    assert_eq!(cluster.nodes[0].run("replicate"), 1);
    assert!([0, 1, 4].iter().all(|position| object.holders().contains(position)));

    fs::create_dir(device_path(&cluster, object.device(2))).unwrap();
    assert_eq!(cluster.nodes[0].run("replicate"), 0);
    assert_eq!(object.holders(), [0, 1, 2]);
    let objects = device_path(&cluster, object.device(4)).join("objects");
    assert_eq!(fs::read_dir(objects).unwrap().count(), 0);
}

#[test]
fn handoff_delete_settles_for_fewer_and_wants_no_stand_in() {
    let cluster = one_node("handoff_delete = 2");
    let object = stray(&cluster);
    unmount(&cluster, object.device(2));
    for _ in 0..2 {
        assert_eq!(cluster.nodes[0].run("replicate"), 1);
        assert_eq!(object.holders(), [0, 1]);
    }
}

#[test]
fn handoffs_stand_in_for_unmounted_primaries() {
    let cluster = one_node("");
    let object = TestObject::new(&cluster, REPLICATED, "a/c/o");
    object.put(0, &cluster.timestamp(), b"body").expect(201);
    (1..3).for_each(|at| unmount(&cluster, object.device(at)));
    assert_eq!(cluster.nodes[0].run("replicate"), 1);
    assert_eq!(object.holders().len(), 3);
}

#[test]
fn a_device_that_has_left_the_ring_is_drained() {
    let cluster = one_node("");
    let object = stray(&cluster);
    rewrite_ring(&cluster, |id, device| {
        device.name.extend((id == object.device(4)).then_some('x'))
    });
    fs::create_dir(cluster.nodes[0].devices.join(format!("d{}x", object.device(4)))).unwrap();
    assert_eq!(cluster.nodes[0].run("replicate"), 0);
    assert_eq!(object.holders(), [0, 1, 2]);
}

#[test]
fn a_device_never_takes_its_own_copy_for_a_peers() {
    let cluster = one_node("");
    let object = TestObject::new(&cluster, REPLICATED, "a/c/o");
    object.put(0, &cluster.timestamp(), b"body").expect(201);
    // This leads to the node, but is not the address that it knows itself by.
    rewrite_ring(&cluster, |_, device| {
        device.address.host = "::ffff:127.0.0.1".into();
        device.replication_address = device.address.clone();
    });
    assert_eq!(cluster.nodes[0].run("replicate"), 1);
    assert!(object.holders().contains(&0));
}

#[test]
fn a_node_finds_itself_by_name_and_takes_its_replication_address() {
    let mut cluster = one_node("replication_server = false");
    let port = Port::reserve();
    rewrite_ring(&cluster, |_, device| {
        device.address.host = "localhost".into();
        device.replication_address = Endpoint::from(port.address());
    });
    wait_until("the node listens on its replication address", || port.is_listening());
    stray(&cluster);
    cluster.nodes[0].restart();
    assert_eq!(cluster.nodes[0].run("replicate"), 0);
    assert_eq!(TestObject::new(&cluster, REPLICATED, "a/c/o").holders(), [0, 1, 2]);
    Request::new(cluster.nodes[0].address(Tier::Object), "REPLICATE", "/d0/0").expect(405);
}

#[test]
fn nothing_moves_while_the_partition_power_is_raised() {
    let cluster = one_node("");
    let object = stray(&cluster);
    let script = "import sys; from swift.common.ring import RingData\n\
                  ring = RingData.load(sys.argv[1]); ring.next_part_power = 3; ring.save(sys.argv[1])";
    let ring = cluster.swift_dir().join("object.ring.gz");
    assert!(
        Command::new(stock_python())
            .args(["-Wignore", "-c", script])
            .arg(ring)
            .status()
            .unwrap()
            .success()
    );
    assert_pass(&cluster, "replicate", 1, &["skipped: policy replicated", "partition power"]);
    assert_eq!(object.holders(), [4]);
}

#[test]
fn a_tombstone_is_reclaimed_though_its_suffix_never_changes() {
    let mut cluster = one_node("");
    let object = TestObject::new(&cluster, REPLICATED, "a/c/o");
    let an_hour_ago = (now().as_secs() - 3600).to_string();
    object.request(4, "DELETE", &an_hour_ago).expect(404);
    let tombstones = |cluster: &Cluster| (0..6).flat_map(|it| versions(cluster, it)).count();
    for _ in 0..2 {
        assert_eq!(cluster.nodes[0].run("replicate"), 0);
        assert_eq!(tombstones(&cluster), 3);
    }
    cluster.nodes[0].options = "reclaim_age = 600".into();
    cluster.nodes[0].restart();
    assert_eq!(cluster.nodes[0].run("replicate"), 0);
    assert_eq!(tombstones(&cluster), 0);
}

#[test]
fn a_damaged_replica_is_not_passed_on_and_holds_back_no_other() {
    let cluster = one_node("");
    let names: Vec<_> = (0..12).map(|number| format!("a/c/{number}")).collect();
    let objects: Vec<_> =
        names.iter().map(|name| TestObject::new(&cluster, REPLICATED, name)).collect();
    for object in &objects {
        object.put(0, &cluster.timestamp(), &[1; 1_200_000]).expect(201);
    }
    let mut spoiled = vec![1; 1_200_000];
    spoiled[1_199_999] = 2;
    fs::write(&versions(&cluster, objects[0].device(0))[0], spoiled).unwrap();
    cluster.nodes[0].run("replicate");
    let mut copies: Vec<_> = objects.iter().map(|object| object.holders().len()).collect();
    copies.sort_unstable();
    assert_eq!(copies, [&[0][..], &[3; 11]].concat());
}

#[test]
fn sessions_queue_for_the_tightest_limits() {
    let cluster =
        one_node("replication_concurrency = 1\nreplication_lock_timeout = 0\nconcurrency = 3");
    let names: Vec<_> = (0..20).map(|number| format!("a/c/{number}")).collect();
    let objects: Vec<_> =
        names.iter().map(|name| TestObject::new(&cluster, REPLICATED, name)).collect();
    objects.iter().for_each(|object| object.store(b"body", |put| put));
    (2..4).for_each(|device| wipe(&cluster, device));
    assert_eq!(cluster.nodes[0].run("replicate"), 0);
    assert!(objects.iter().all(|object| object.holders() == [0, 1, 2]));
}

#[test]
fn devices_on_several_cores_share_the_nodes_rate() {
    let mut cluster = Cluster::stopped(1);
    cluster.nodes[0].cores = 6;
    cluster.nodes[0].options = "replication_bytes_per_second = 100000".into();
    cluster.nodes[0].serve_objects_with(Software::Spinetail);
    let names = Vec::from_iter((0..50).map(|number| format!("a/c/{number}")));
    let objects = Vec::from_iter((0..4).map(|device| {
        let mut objects = names.iter().map(|name| TestObject::new(&cluster, REPLICATED, name));
        objects.find(|object| object.device(0) == device).unwrap()
    }));
    for object in &objects {
        object.put(0, &cluster.timestamp(), &vec![1; 30_000]).expect(201);
    }
    let started = now();
    assert_eq!(cluster.nodes[0].run("replicate"), 0);
    // Seven copies precede the last, less a second of credit. Each device alone sends only two.
    assert!(now() - started > Duration::from_millis(1100));
    assert!(objects.iter().all(|object| object.holders() == [0, 1, 2]));
}

#[test]
fn a_pass_keeps_to_its_rate() {
    let cluster = one_node("replication_bytes_per_second = 300000");
    let object = TestObject::new(&cluster, REPLICATED, "a/c/o");
    object.put(0, &cluster.timestamp(), &vec![1; 600_000]).expect(201);
    let started = now();
    assert_eq!(cluster.nodes[0].run("replicate"), 0);
    // Four seconds' worth, less one of credit. A busy machine only adds to it.
    assert!(now() - started > Duration::from_millis(2500));
    assert_eq!(object.holders(), [0, 1, 2]);
}
