//! A device that hangs, or returns I/O errors, beside one that works.

use spinetail_runtime::disk::confirm_sync;

use crate::disk::Disk;
use crate::harness::faults::{
    ENGINES, device_request, start_capped, state, under_policy, with_both_engines,
};
use crate::harness::{Cluster, Request, noise, wait_until};

/// A small and a large upload to each engine, and a listing of each kind.
fn writes(cluster: &Cluster, device: &str) -> Vec<Request> {
    let upload = |policy, bytes| {
        under_policy(
            policy,
            device_request(cluster, device, "PUT", &format!("a/c/{bytes}")).body(noise(bytes)),
        )
    };
    let uploads = ENGINES.into_iter().flat_map(|it| [upload(it, 100), upload(it, 700_000)]);
    uploads.chain(["a", "a/c"].map(|name| device_request(cluster, device, "PUT", name))).collect()
}

fn serves(cluster: &Cluster, device: &str) -> bool {
    let read = |policy| {
        under_policy(policy, device_request(cluster, device, "GET", "a/c/700000")).send().body
    };
    writes(cluster, device).iter().all(|write| matches!(write.send().status, 201 | 202))
        && ENGINES.into_iter().all(|policy| read(policy) == noise(700_000))
}

/// A node with a disk of its own under `d0`, to which everything has been written once.
fn start(kind: &str, options: &str) -> (Cluster, Disk) {
    let mut cluster = with_both_engines(1, options);
    let disk = Disk::mount(kind, cluster.nodes[0].devices.join("d0"));
    start_capped(&mut cluster.nodes[0]);
    wait_until("it serves", || serves(&cluster, "d0"));
    (cluster, disk)
}

pub(super) fn a_hung_device_answers_503_and_holds_up_no_other_request_or_job() {
    let (cluster, disk) = start("ext4", "device_timeout = 2");
    let node = &cluster.nodes[0];
    disk.freeze();
    // More than the device has threads.
    let stuck = (0..8).flat_map(|_| writes(&cluster, "d0"));
    let stuck: Vec<_> =
        stuck.map(|write| std::thread::spawn(move || write.send().status)).collect();
    wait_until("another device serves", || serves(&cluster, "d1"));
    stuck.into_iter().for_each(|write| assert_eq!(write.join().unwrap(), 503));
    device_request(&cluster, "d0", "GET", "a/c/100").expect(503);
    assert_eq!(state(node, "d0"), "stalled");
    assert_eq!(["audit", "replicate", "update"].map(|job| node.run(job)), [1; 3]);

    disk.thaw();
    wait_until("it serves again", || serves(&cluster, "d0") && state(node, "d0") == "ok");
}

pub(super) fn a_device_that_hangs_during_a_pass_cuts_short_no_others_listings() {
    // At this rate the pass outlasts the timeout.
    let options = "device_timeout = 2\ndatabases_per_second = 2";
    let (cluster, disk) = start("ext4", options);
    let is_elsewhere = |name: &String| cluster.replicas(name).iter().all(|it| it.device != "d0");
    let names: Vec<_> = (0..999).map(|n| format!("a/c{n}")).filter(is_elsewhere).take(10).collect();
    assert_eq!(names.len(), 10);
    for name in &names {
        cluster.request("PUT", name).expect(201);
    }
    disk.freeze();
    assert_eq!(cluster.nodes[0].run("replicate"), 1);
    for name in &names {
        for replica in cluster.replicas(name) {
            cluster.request_to(&replica, "HEAD", name).expect(204);
        }
    }
}

pub(super) fn a_node_starts_beside_a_hung_device() {
    let (mut cluster, disk) = start("ext4", "device_timeout = 2");
    cluster.nodes[0].kill();
    disk.freeze();
    start_capped(&mut cluster.nodes[0]);
    wait_until("another device serves", || serves(&cluster, "d1"));
    device_request(&cluster, "d0", "GET", "a/c/100").expect(503);
    disk.thaw();
    wait_until("it serves too", || serves(&cluster, "d0"));
}

pub(super) fn past_its_queue_a_device_refuses_at_once_and_then_recovers() {
    let (cluster, disk) = start("ext4", "device_queue = 4");
    // Uploads that wait for their clients take no slot in the queue.
    let half = |n| {
        device_request(&cluster, "d0", "PUT", &format!("a/c/slow{n}")).header("Content-Length", 1)
    };
    let mut slow = Vec::new();
    // Each core has a queue, and of so many each is all but sure to get four.
    for number in 0..48 {
        slow.push(half(number).header("Expect", "100-continue").begin());
        assert_eq!(slow[number].head().status, 100);
    }
    disk.freeze();
    slow.iter_mut().for_each(|upload| upload.write("x"));
    wait_until("it refuses", || {
        device_request(&cluster, "d0", "GET", "a/c/100").send().status == 503
    });
    let refusal = device_request(&cluster, "d0", "PUT", "a/c/o").expect(503);
    assert!(refusal.text().contains("Too many requests"), "{}", refusal.text());
    assert!(serves(&cluster, "d1"));

    disk.thaw();
    slow.iter_mut().for_each(|upload| assert_eq!(upload.reply().status, 201));
    assert!(serves(&cluster, "d0"));
}

pub(super) fn a_failed_sync_fails_the_device_and_no_other() {
    for (kind, first) in [("ext4", 0), ("xfs", 2), ("ext4", 5)] {
        let (cluster, disk) = start(kind, "");
        disk.truncate_backing_file();
        writes(&cluster, "d0")[first].clone().header("X-Container-Meta-A", "b").expect(507);
        let node = &cluster.nodes[0];
        assert_ne!(state(node, "d0"), "ok", "{kind} {first}");
        if first < 4 {
            // The kernel still has this in its cache.
            device_request(&cluster, "d0", "GET", "a/c/100").expect(507);
        }
        assert_eq!(node.run("audit"), 1);
        for write in writes(&cluster, "d0") {
            write.expect(507);
        }
        assert!(serves(&cluster, "d1"));
    }
}

pub(super) fn a_file_system_that_shuts_down_answers_507_and_ends_nothing_else() {
    for kind in ["ext4", "xfs"] {
        let (mut cluster, disk) = start(kind, "");
        // After a restart, reads of listings and of the packed index go through LMDB's maps.
        cluster.nodes[0].run("audit");
        cluster.nodes[0].process().terminate();
        cluster.nodes[0].process().await_exit();
        start_capped(&mut cluster.nodes[0]);
        device_request(&cluster, "d0", "HEAD", "a/c").expect(204);
        let root = std::fs::File::open(cluster.nodes[0].devices.join("d0")).unwrap();
        assert!(confirm_sync(&root).is_ok());
        disk.shut_down();
        assert!(kind != "xfs" || confirm_sync(&root).is_err());
        for read in [
            device_request(&cluster, "d0", "GET", "a/c"),
            under_policy(2, device_request(&cluster, "d0", "GET", "a/c/100")),
        ] {
            let status = read.send().status;
            assert!(matches!(status, 200 | 204 | 507), "{kind}: {status}");
        }
        writes(&cluster, "d0").iter().for_each(|write| drop(write.expect(507)));
        cluster.nodes[0].run("audit");
        assert_eq!(state(&cluster.nodes[0], "d0"), "failed");
        assert!(serves(&cluster, "d1"));
    }
}
