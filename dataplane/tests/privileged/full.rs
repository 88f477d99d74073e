//! A device without one free block.

use std::path::Path;

use spinetail_protocol::constraints::Tier;
use spinetail_ring::{Ring, RingDevice};

use crate::disk::Disk;
use crate::harness::faults::{ENGINES, device_request, under_policy, with_both_engines};
use crate::harness::{Cluster, Request, files_below, noise, now, wait_until};

const OBJECTS: usize = 12;
const BYTES: usize = 200_000;

/// So that it needs nobody's agreement to reclaim what has expired.
fn make_d0_the_only_device(cluster: &Cluster) {
    let ring = |tier| {
        let device = RingDevice::new(0, "d0", cluster.nodes[0].address(tier).into());
        Ring::striped(vec![device], 2, 1).unwrap()
    };
    for name in ["object", "object-2"] {
        ring(Tier::Object).save(&cluster.swift_dir().join(format!("{name}.ring.gz"))).unwrap();
    }
}

fn bytes_in(dir: &Path, extension: &str) -> usize {
    let mut files = files_below(dir);
    files.retain(|file| file.extension().is_some_and(|it| it == extension));
    let content = files.iter().flat_map(std::fs::read).flatten();
    content.filter(|&byte| byte != 0).count()
}

fn deletes_expires_and_compacts(kind: &str) {
    let mut cluster = with_both_engines(1, "files_per_second = 0\nbytes_per_second = 0");
    let device = cluster.nodes[0].devices.join("d0");
    let disk = Disk::mount(kind, device.clone());
    make_d0_the_only_device(&cluster);
    cluster.nodes[0].restart();
    let object = |cluster: &Cluster, policy, method, number: usize| {
        under_policy(policy, device_request(cluster, "d0", method, &format!("a/c/{number}")))
    };
    let row = |cluster: &Cluster, method, number: usize| {
        let server = cluster.nodes[0].address(Tier::Container);
        let partition = cluster.replicas("a/c")[0].partition;
        Request::new(server, method, &format!("/d0/{partition}/a/c/{number}"))
            .header("X-Timestamp", cluster.timestamp())
            .header("X-Size", 1)
            .header("X-Etag", "e")
            .header("X-Content-Type", "a/b")
    };
    for name in ["a", "a/c"] {
        device_request(&cluster, "d0", "PUT", name).expect(201);
    }
    for number in 0..OBJECTS {
        row(&cluster, "PUT", number).expect(201);
        for policy in ENGINES {
            let upload = object(&cluster, policy, "PUT", number).body(noise(BYTES));
            let lifetime = if number % 2 == 0 { 1000 } else { 2 };
            upload.header("X-Delete-At", now().as_secs() + lifetime).expect(201);
        }
    }
    wait_until("the ballast is laid", || device.join("ballast").exists());
    disk.fill();
    // A node must also start on it.
    cluster.nodes[0].restart();

    for policy in ENGINES {
        disk.fill();
        object(&cluster, policy, "PUT", OBJECTS).body(noise(BYTES)).expect(507);
    }
    for number in (2..OBJECTS).step_by(2) {
        for policy in ENGINES {
            disk.fill();
            // Its container update can't be delivered, and must be saved.
            object(&cluster, policy, "DELETE", number)
                .header("X-Container-Partition", 0)
                .expect(204);
        }
    }
    disk.fill();
    (0..OBJECTS).for_each(|number| drop(row(&cluster, "DELETE", number).expect(204)));
    for name in ["a/c", "a"] {
        device_request(&cluster, "d0", "DELETE", name).expect(204);
    }
    disk.fill();
    wait_until("only one object is left in each engine", || {
        cluster.nodes[0].run("audit");
        bytes_in(&device.join("objects"), "data") <= BYTES
            && bytes_in(&device.join("packed-2"), "volume") < 3 * BYTES
    });
    cluster.nodes[0].restart();
    device_request(&cluster, "d0", "HEAD", "a/c").expect(404);
    for policy in ENGINES {
        assert!(object(&cluster, policy, "GET", 0).expect(200).body == noise(BYTES));
        object(&cluster, policy, "GET", 2).expect(404);
    }
    disk.remove_fillers();
    let takes = |policy| object(&cluster, policy, "PUT", OBJECTS).send().status == 201;
    wait_until("it takes uploads again", || ENGINES.into_iter().all(takes));
}

pub(super) fn full_ext4_deletes_expires_and_compacts() {
    deletes_expires_and_compacts("ext4");
}

pub(super) fn full_xfs_deletes_expires_and_compacts() {
    deletes_expires_and_compacts("xfs");
}
