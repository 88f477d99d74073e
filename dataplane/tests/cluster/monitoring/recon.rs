//! Stock `swift-recon`, against our nodes.

use std::fs;

use super::*;
use crate::harness::{Process, noise, stock_program};

fn swift_recon(cluster: &Cluster, arguments: &str) -> String {
    let mut command = stock_program(cluster.swift_dir(), "cli.recon");
    command
        .args(arguments.split(' '))
        .args(["--timeout", "60", "--swiftdir"])
        .arg(cluster.swift_dir());
    let mut recon = Process::spawn(&mut command, cluster.swift_dir().join("recon.log"));
    assert!(recon.await_exit().success());
    let log = recon.log();
    assert!(
        !["Traceback", "!!", "HTTP Error", "Invalid"].iter().any(|it| log.contains(it)),
        "{log}"
    );
    log
}

#[track_caller]
fn assert_has(log: &str, parts: &[&str]) {
    parts.iter().for_each(|part| assert!(log.contains(part), "{part} is not in:\n{log}"));
}

#[test]
fn every_check_works_and_shows_what_the_nodes_did() {
    let cluster = Cluster::start(2);
    let everything = "object container account --all --top 2 --lowest 2 --human-readable";
    assert_has(&swift_recon(&cluster, everything), &["[replication_time] - No hosts returned"]);

    cluster.create("a");
    cluster.create("a/c");
    for (name, length) in [("a/c/rots", 10), ("a/c/stays", 5000)] {
        cluster.upload(name, noise(length)).expect(201);
    }
    let files = cluster.nodes.iter().flat_map(Node::data_files);
    files
        .filter(|it| it.metadata().unwrap().len() == 10)
        .for_each(|it| fs::write(it, [0; 10]).unwrap());
    for job in ["audit", "update", "replicate"] {
        cluster.nodes.iter().for_each(|node| assert_eq!(node.run(job), 0));
    }
    ["a/c/1", "a/c/2", "a/c/3"].iter().for_each(|name| upload_unlisted(&cluster, name));
    fs::remove_dir_all(cluster.nodes[1].devices.join("d5")).unwrap();
    cluster.request("HEAD", "a/c/stays").expect(200);
    let cache = cluster.nodes[0].devices.with_file_name("cache");
    fs::write(cache.join("drive.recon"), r#"{"drive_audit_errors": 7}"#).unwrap();

    let log = swift_recon(&cluster, "object --all");
    let total = |log: &str, name: &str| {
        let line = log.lines().find(|line| line.starts_with(&format!("[{name}] low")));
        let line = line.unwrap_or_else(|| panic!("{name} is not in:\n{log}"));
        line.split("total: ").nth(1).unwrap().split(',').next().unwrap().parse::<usize>().unwrap()
    };
    let on_disk =
        |directory| cluster.nodes.iter().map(|it| it.files(directory).len()).sum::<usize>();
    for (name, expected) in [
        ("async_pending", on_disk("async_pending")),
        ("quarantined_objects", on_disk("quarantined")),
        ("quarantined_objects_0", on_disk("quarantined")),
        ("ALL_passes_last_path", 2),
        ("ALL_quarantined_last_path", 1),
        ("ALL_bytes_processed_last_path", 5000),
        ("replication_success", 2),
        ("replication_failure", 0),
        ("expired_last_pass", 0),
        ("drive_audit_errors", 7),
    ] {
        assert_eq!(total(&log, name), expected, "{name} in:\n{log}");
    }
    assert_eq!([on_disk("async_pending"), on_disk("quarantined")], [3, 1]);
    assert_has(
        &log,
        &["[object_reconstruction_time] low", "[updater_last_sweep] low", "Not mounted: d5"],
    );
    assert_has(&log, &["Disk usage: space free", "[tcp_in_use] low", "[5m_load_avg] low"]);

    for tier in ["container", "account"] {
        let log = swift_recon(&cluster, &format!("{tier} --all"));
        assert_eq!(total(&log, &format!("{tier}_audits_passed")), 3);
        assert_eq!(log.matches("2/2 hosts matched, 0 error").count(), 3, "{log}");
        assert_has(
            &log,
            &["2/2 hosts ok", "Versions matched (spinetail-", "Most recent completion"],
        );
    }
}

#[test]
fn checks_that_only_other_tools_ask_for_are_there_too() {
    let cluster = Cluster::start(1);
    let check = |name| json(&get(&cluster.nodes[0], &format!("/recon/{name}")));
    assert!(check("mem")["MemTotal"].as_str().unwrap().ends_with(" kB"));
    assert!(check("mounted").as_array().unwrap().iter().any(|mount| mount["path"] == "/proc"));
    assert_eq!(check("devices")[cluster.nodes[0].devices.to_str().unwrap()][5], "d5");
    assert_eq!(check("relinker"), serde_json::json!({"devices": null, "workers": null}));
    assert_eq!(check("replication"), check("replication/object"));
    for path in ["/recon/", "/recon/nothing", "/recon/updater/account", "/recon/auditor/../x"] {
        Request::new(cluster.nodes[0].address(Tier::Account), "GET", path).expect(404);
    }
}
