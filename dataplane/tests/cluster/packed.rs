//! Moving a policy to the packed engine, compacting it, and moving it back to stock Swift.

use std::fs;

use spinetail_protocol::constraints::Tier;

use crate::harness::{Cluster, Software, noise, spinetail};

fn set_engine(cluster: &Cluster, engine: &str) {
    let option = format!("default = yes\ndiskfile_module = replication.{engine}");
    let conf = include_str!("../../src/cli/dev/swift.conf").replace("default = yes", &option);
    fs::write(cluster.swift_dir().join("swift.conf"), conf).unwrap();
}

/// Whether the command succeeded, and all that it printed.
fn run(cluster: &Cluster, command: &[&str]) -> (bool, String) {
    let output =
        spinetail().args(command).arg(cluster.nodes[0].conf(Tier::Object)).output().unwrap();
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[test]
fn a_policy_moves_to_the_packed_engine_and_back() {
    let mut cluster = Cluster::object_server(Software::Stock, "");
    let objects = [("a/c/small", noise(100)), ("a/c/large", noise(700_000))];
    for (name, body) in &objects {
        cluster.upload(name, body).expect(201);
    }
    let check = |cluster: &Cluster| {
        for (name, body) in &objects {
            assert!(cluster.request("GET", name).expect(200).body == *body, "{name}");
        }
    };
    cluster.nodes[0].kill();
    set_engine(&cluster, "packed");
    let (started, refusal) = run(&cluster, &["serve"]);
    assert!(!started && refusal.contains("\"replicated\""), "{refusal}");
    let (converted, report) = run(&cluster, &["convert"]);
    assert!(converted && report.contains(" converted, 0 quarantined"), "{report}");

    cluster.nodes[0].serve_objects_with(Software::Spinetail);
    cluster.upload("a/c/small", noise(5000)).expect(201);
    cluster.upload("a/c/small", &objects[0].1).expect(201);
    let (audited, report) = run(&cluster, &["run", "audit"]);
    assert!(audited, "{report}");
    let dead = noise(5000);
    let is_left = |file| fs::read(file).unwrap().windows(64).any(|part| *part == dead[..64]);
    let device = &cluster.replicas("a/c/small")[0].device;
    let volumes = fs::read_dir(cluster.nodes[0].devices.join(device).join("packed")).unwrap();
    let mut volumes = volumes.map(|entry| entry.unwrap().path());
    assert!(
        !volumes.any(|path| path.extension().is_some_and(|it| it == "volume") && is_left(path))
    );
    check(&cluster);
    let (converted, refusal) = run(&cluster, &["convert", "--policy", "replicated"]);
    assert!(!converted && refusal.contains("stop the node"), "{refusal}");

    cluster.nodes[0].kill();
    set_engine(&cluster, "fs");
    assert!(run(&cluster, &["convert"]).0);
    cluster.nodes[0].serve_objects_with(Software::Stock);
    check(&cluster);
}

#[test]
fn objects_of_a_few_mib_need_no_file_and_read_back_cold_and_warm() {
    let mut cluster = Cluster::stopped(1);
    set_engine(&cluster, "packed");
    cluster.nodes[0].serve_objects_with(Software::Spinetail);
    let objects = [("a/c/odd", noise(2_000_001)), ("a/c/even", noise(1 << 20))];
    for (name, body) in &objects {
        cluster.upload(name, body).expect(201);
    }
    cluster.nodes[0].kill();
    cluster.nodes[0].serve_objects_with(Software::Spinetail);
    for (name, body) in &objects {
        let device = cluster.nodes[0].devices.join(&cluster.replicas(name)[0].device);
        assert!(device.join("packed").exists() && !device.join("packed/extents").exists());
        // The first read is direct, and the second goes through the page cache.
        for _ in 0..2 {
            assert!(cluster.request("GET", name).expect(200).body == *body, "{name}");
        }
    }
}
