//! A device that is full, unmounted or missing answers 507, so that the proxy uses a handoff.

use std::fs;

use crate::harness::{Cluster, Software, wait_until};

#[test]
fn a_full_device_takes_no_upload_but_still_serves_and_deletes() {
    for software in [Software::Stock, Software::Spinetail] {
        let mut cluster = Cluster::object_server(Software::Spinetail, "");
        cluster.upload("a/c/old", "kept").expect(201);
        cluster.nodes[0].options = "fallocate_reserve = 100%".into();
        cluster.nodes[0].serve_objects_with(software);
        cluster.upload("a/c/new", "refused").expect(507);
        assert_eq!(cluster.request("GET", "a/c/old").expect(200).text(), "kept");
        cluster.request("DELETE", "a/c/old").expect(204);
        assert!(cluster.nodes[0].data_files().is_empty());
    }
}

#[test]
fn a_full_device_takes_no_new_listing() {
    let mut cluster = Cluster::stopped(1);
    cluster.nodes[0].options = "fallocate_reserve = 100%".into();
    cluster.nodes[0].restart();
    cluster.request("PUT", "a").expect(507);
    cluster.request("PUT", "a/c").expect(507);
}

#[test]
fn nothing_is_written_to_a_device_that_is_not_mounted() {
    let mut cluster = Cluster::stopped(1);
    cluster.nodes[0].options = "mount_check = true".into();
    cluster.nodes[0].restart();
    for name in ["a", "a/c", "a/c/o"] {
        cluster.upload(name, "").expect(507);
        cluster.request("GET", name).expect(507);
    }
    let device = cluster.nodes[0].devices.join(&cluster.replicas("a/c/o")[0].device);
    assert_eq!(fs::read_dir(&device).unwrap().count(), 0);

    // Swift's way to call a plain directory mounted.
    fs::write(device.join(".ismount"), "").unwrap();
    wait_until("it is noticed", || cluster.upload("a/c/o", "").send().status == 201);
}

#[test]
fn a_missing_device_is_not_created() {
    let mut cluster = Cluster::stopped(1);
    let device = cluster.nodes[0].devices.join(&cluster.replicas("a/c/o")[0].device);
    fs::remove_dir(&device).unwrap();
    cluster.nodes[0].restart();
    let mut upload = cluster
        .upload("a/c/o", "")
        .header("Content-Length", 5)
        .header("Expect", "100-continue")
        .begin();
    assert_eq!(upload.reply().status, 507, "instead of 100 Continue");
    assert!(!device.exists());
}
