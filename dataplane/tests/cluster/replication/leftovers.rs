//! What is harmless fails no pass, and what could be a user's data is never deleted.

use std::fs;

use super::{CODED, REPLICATED, TestObject, assert_pass, device_path, task_metric, versions};
use crate::harness::{Cluster, Software, files_below, noise, now};

fn hours_ago(hours: u64) -> String {
    format!("{}.00000", now().as_secs() - hours * 3600)
}

fn orphans(cluster: &Cluster) -> f64 {
    task_metric(cluster, "chore_orphans", "object reconstructor")
}

#[test]
fn orphan_fragments_are_counted_apart_while_every_device_answers() {
    let cluster = Cluster::object_server(Software::Spinetail, "");
    // One that is checked before it is sent, and one that is streamed.
    for (name, size) in [("a/c/small", 5), ("a/c/large", 400_000)] {
        let object = TestObject::new(&cluster, CODED, name);
        object.put_fragment(0, 0, &hours_ago(1000), &noise(size)).expect(201);
    }
    let sound = TestObject::new(&cluster, CODED, "a/c/sound");
    let timestamp = cluster.timestamp();
    (1..6).for_each(|at| _ = sound.put_fragment(at, at, &timestamp, b"body").expect(201));
    assert_pass(&cluster, "replicate", 0, &["orphans: 2"]);
    assert_eq!((orphans(&cluster), sound.holders().len()), (2.0, 6));
    assert!(cluster.nodes[0].files("quarantined").is_empty());

    let holders =
        ["a/c/small", "a/c/large"].map(|it| TestObject::new(&cluster, CODED, it).device(0));
    let other = (0..6).find(|device| !holders.contains(device)).unwrap();
    fs::remove_dir_all(device_path(&cluster, other)).unwrap();
    assert_pass(&cluster, "replicate", 1, &[]);
    assert_eq!(orphans(&cluster), 0.0);
}

#[test]
fn an_old_lone_fragment_is_quarantined_under_quarantine_threshold() {
    let options =
        "quarantine_threshold = 1\nquarantine_age = 7200\nrequest_node_count = 3 * replicas";
    let cluster = Cluster::object_server(Software::Spinetail, options);
    let [old, young, pair] =
        ["a/c/old", "a/c/young", "a/c/pair"].map(|it| TestObject::new(&cluster, CODED, it));
    let long_ago = hours_ago(3);
    old.put_fragment(0, 0, &long_ago, b"body").expect(201);
    let past_reclaim_age = hours_ago(1000);
    (0..2).for_each(|at| _ = pair.put_fragment(at, at, &past_reclaim_age, b"body").expect(201));
    assert_pass(&cluster, "replicate", 0, &[" 1 done", "orphans: 2"]);

    // Had this object been deleted, its tombstones would still be there. So it has lost data.
    young.put_fragment(0, 0, &hours_ago(1), b"body").expect(201);
    assert_pass(&cluster, "replicate", 1, &["orphans: 2"]);
    assert_eq!([old.holders(), young.holders(), pair.holders()], [vec![], vec![0], vec![0, 1]]);
    let quarantined = cluster.nodes[0].files("quarantined");
    assert!(quarantined.iter().any(|file| file.ends_with(format!("{long_ago}#0#d.data"))));
}

#[test]
fn a_partition_outside_the_ring_goes_unless_it_holds_an_object() {
    let cluster = Cluster::object_server(Software::Spinetail, "");
    let object = TestObject::new(&cluster, REPLICATED, "a/c/o");
    let device = device_path(&cluster, object.device(0));
    let empty = ["objects/900", "objects-1/901"].map(|it| device.join(it));
    empty.iter().for_each(|dir| fs::create_dir_all(dir.join("abc")).unwrap());
    assert_pass(&cluster, "replicate", 0, &[]);
    assert!(!empty.iter().any(|dir| dir.exists()));

    object.put(0, &cluster.timestamp(), b"body").expect(201);
    fs::rename(device.join(format!("objects/{}", object.partition)), &empty[0]).unwrap();
    assert_pass(&cluster, "replicate", 1, &[]);
    assert_eq!(versions(&cluster, object.device(0)).len(), 1);
}

#[test]
fn a_partition_that_has_become_a_file_is_refilled() {
    let cluster = Cluster::object_server(Software::Spinetail, "");
    for (policy, base) in [(REPLICATED, "objects"), (CODED, "objects-1")] {
        let object = TestObject::new(&cluster, policy, "a/c/o");
        object.store(b"body", |put| put);
        let dir =
            device_path(&cluster, object.device(0)).join(format!("{base}/{}", object.partition));
        fs::remove_dir_all(&dir).unwrap();
        fs::write(dir, "").unwrap();
        assert_pass(&cluster, "replicate", 0, &[]);
        assert_eq!(object.holders(), Vec::from_iter(object.primaries()));
    }
}

#[test]
fn an_index_directory_that_has_become_a_file_is_refilled() {
    let mut cluster = Cluster::start(1);
    cluster.create("a");
    cluster.nodes[0].kill();
    let device = cluster.nodes[0].devices.join(cluster.replicas("a").remove(0).device);
    fs::remove_dir_all(device.join("account-listings")).unwrap();
    fs::write(device.join("account-listings"), "").unwrap();
    cluster.nodes[0].restart();
    assert_pass(&cluster, "replicate", 0, &[]);
    cluster.request("HEAD", "a").expect(204);
}

#[test]
fn strays_among_the_pendings_are_quarantined() {
    let cluster = Cluster::object_server(Software::Spinetail, "");
    let device = device_path(&cluster, 0);
    let pending = |timestamp| format!("async_pending/000/{}-{timestamp}", "0".repeat(32));
    let strays =
        ["async_pending/abc".into(), "async_pending-1".into(), pending("1"), pending("2/file")];
    for stray in strays.iter().map(|it| device.join(it)) {
        fs::create_dir_all(stray.parent().unwrap()).unwrap();
        fs::write(stray, "junk").unwrap();
    }
    assert_pass(&cluster, "update", 0, &[]);
    assert!(!strays.iter().any(|it| device.join(it).exists()));
    assert_eq!(files_below(&device.join("quarantined")).len(), strays.len());
}

#[test]
fn an_old_update_of_a_container_that_has_gone_is_an_orphan() {
    let cluster = Cluster::start(1);
    let upload = |name, timestamp: String| {
        let put = cluster.upload(name, "body").header("X-Timestamp", timestamp);
        put.updating(&cluster.replicas("a/c")[0]).expect(201);
    };
    upload("a/c/old", hours_ago(1000));
    assert_pass(&cluster, "update", 0, &["orphans: 1"]);
    upload("a/c/young", cluster.timestamp());
    assert_pass(&cluster, "update", 1, &[" 1 failed", "orphans: 1"]);
    cluster.create("a");
    cluster.create("a/c");
    assert_pass(&cluster, "update", 0, &[]);
    assert_eq!(cluster.request("GET", "a/c").expect(200).text(), "old\nyoung\n");
}
