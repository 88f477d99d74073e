//! Devices that come and go under a running node.

use std::fs;
use std::path::Path;

use super::{await_log, command, outcome};
use crate::harness::{Cluster, noise, wait_until};

fn holds_open(pid: u32, device: &Path) -> bool {
    let device = device.canonicalize().unwrap();
    let descriptors = fs::read_dir(format!("/proc/{pid}/fd")).unwrap().flatten();
    let mut files = descriptors.filter_map(|entry| fs::read_link(entry.path()).ok());
    let maps = fs::read_to_string(format!("/proc/{pid}/maps")).unwrap();
    files.any(|file| file.starts_with(&device)) || maps.contains(device.to_str().unwrap())
}

#[test]
fn a_released_device_is_closed_even_under_a_scrub_and_serves_again_when_resumed() {
    let mut cluster = Cluster::stopped(1);
    cluster.nodes[0].options = "background = true\ninterval = 0.1\nbytes_per_second = 1".into();
    cluster.nodes[0].restart();
    let name = cluster.replicas("a/c/o").remove(0).device;
    let body = noise(2 << 20);
    cluster.upload("a/c/o", &body).expect(201);
    // The replicator would move any other container off the device.
    let mut containers = (0..).map(|number| format!("a/c{number}"));
    let container = containers.find(|it| cluster.replicas(it)[0].device == name).unwrap();
    let container = cluster.request("PUT", &container);
    container.expect(201);
    // At this rate it would last for weeks.
    let _scrub = cluster.nodes[0].begin_run("audit");
    let pid = cluster.nodes[0].process().id();
    let device = cluster.nodes[0].devices.join(&name);
    assert!(holds_open(pid, &device));

    assert_eq!(outcome(&mut command(&cluster, &["release", &name])).0, 0);
    assert!(!holds_open(pid, &device));
    cluster.request("GET", "a/c/o").expect(507);
    container.expect(507);

    assert_eq!(outcome(&mut command(&cluster, &["resume", &name])).0, 0);
    assert!(cluster.request("GET", "a/c/o").expect(200).body == body);
    container.expect(202);
    let (code, said) = outcome(&mut command(&cluster, &["release", "d9"]));
    assert!(code == 1 && said.contains("nothing is mounted at"), "{said}");
    // Like a file system that has shut down, it is there but can't be looked at.
    std::os::unix::fs::symlink("d9", device.with_file_name("d9")).unwrap();
    assert_eq!(outcome(&mut command(&cluster, &["release", "d9"])).0, 0);
    assert_eq!(outcome(&mut command(&cluster, &["release", "/srv/node/d0"])).0, 2);
}

#[test]
fn a_device_that_has_gone_is_closed_and_its_replacement_serves() {
    let mut cluster = Cluster::start(1);
    cluster.upload("a/c/o", "old").expect(201);
    let device = cluster.nodes[0].devices.join(cluster.replicas("a/c/o").remove(0).device);
    let away = cluster.swift_dir().join("away");
    fs::rename(&device, &away).unwrap();
    await_log(cluster.nodes[0].process(), "is gone or replaced", 1);
    let pid = cluster.nodes[0].process().id();
    wait_until("the device is closed", || !holds_open(pid, &away));
    cluster.request("GET", "a/c/o").expect(507);

    fs::create_dir(&device).unwrap();
    cluster.request("GET", "a/c/o").expect(404);
    cluster.upload("a/c/o", "new").expect(201);
}
