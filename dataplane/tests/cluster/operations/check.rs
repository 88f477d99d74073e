//! `spinetail check`.

use std::fs;

use spinetail_protocol::constraints::Tier;

use super::{command, edit, outcome};
use crate::harness::{Cluster, Software};

fn stopped(nodes: usize, options: &str) -> Cluster {
    let mut cluster = Cluster::stopped(nodes);
    cluster.nodes[0].options = options.into();
    cluster.nodes[0].serve_objects_with(Software::Spinetail);
    cluster.nodes[0].kill();
    cluster
}

#[track_caller]
fn assert_says(cluster: &Cluster, words: &[&str], code: i32, lines: &[&str]) -> String {
    let (found, said) = outcome(&mut command(cluster, words));
    assert_eq!(found, code, "{said}");
    lines.iter().for_each(|line| assert!(said.contains(line), "no {line:?} in\n{said}"));
    said
}

#[test]
fn a_sound_node_passes_and_hears_what_is_used_and_what_is_not() {
    let cluster = stopped(1, "log_level = INFO\nmount_chek = no\nlog_anonymization_salt = secret");
    let conf = cluster.nodes[0].conf(Tier::Object);
    edit(
        &conf,
        "#object\n",
        "#object\nset log_level = DEBUG\nnode_timeout = 1\n[object-relinker]\n",
    );
    let text =
        fs::read_to_string(&conf).unwrap().replace("mount_check = false", "Mount_Check: OFF");
    fs::write(&conf, format!("\u{feff}{}", text.replace('\n', "\r\n"))).unwrap();
    edit(
        &cluster.swift_dir().join("swift.conf"),
        "-dev\n",
        "-dev # keep\nswift_hash_path_prefix\u{a0}= x\n",
    );
    let lines = [
        "warning  the quotes or the comment in swift_hash_path_suffix are part of it",
        "warning  swift_hash_path_prefix is not read",
        "serves   the directories in",
        "used     [DEFAULT] Mount_Check = OFF\n",
        "used     [app:object-server] set log_level = DEBUG\n",
        "ignored  [DEFAULT] log_level: a section sets it too",
        "ignored  [DEFAULT] workers: one process serves from every core",
        "ignored  [DEFAULT] mount_chek: spinetail has no such option",
        "ignored  [app:object-server] node_timeout: [DEFAULT] wins",
        "ignored  [object-relinker]: it is for swift-object-relinker",
        "policy   1 is coded: liberasurecode_rs_vand 4+2",
        "ok       io_uring works",
        "ok       this node's object devices are mounted: d0, d1, d2, d3, d4, d5",
    ];
    let said = assert_says(&cluster, &["check"], 0, &lines);
    assert!(!said.contains("secret") && !said.contains("spinetail-dev"), "{said}");
}

#[test]
fn each_problem_is_named_with_advice() {
    let cluster = stopped(2, "allow_from = 127.0.0.2");
    let conf = cluster.nodes[0].conf(Tier::Object);
    fs::remove_dir_all(cluster.nodes[0].devices.join("d2")).unwrap();
    fs::remove_file(cluster.swift_dir().join("container.ring.gz")).unwrap();
    edit(&conf, "= ssync", "= rsync");
    let packed = "default = yes\ndiskfile_module = replication.packed";
    edit(&cluster.swift_dir().join("swift.conf"), "default = yes", packed);
    let lines = [
        "d2\" is in a ring for objects, but is not mounted; mount it",
        "container.ring.gz",
        "allow_from shuts out 1 of the rings' hosts, such as 127.0.0.1",
        "PROBLEM  sync_method is rsync",
        "4 problems",
    ];
    assert_says(&cluster, &["check"], 1, &lines);
    assert_says(&cluster, &["check", "--files-only"], 0, &[]);

    edit(&conf, "bind_ip = 127.0.0.1", "bind_ip = 127.0.0.9");
    edit(&conf, "mount_check = false", "mount_check = true");
    let lines = ["no object ring has a device at 127.0.0.9:", "nothing is mounted in"];
    assert_says(&cluster, &["check"], 1, &lines);
    edit(&conf, "workers = 0", "cert_file = /etc/swift/cert");
    assert_says(&cluster, &["check", "--files-only"], 1, &["PROBLEM  cert_file is set"]);
    edit(&conf, "= true", "= ture");
    assert_says(&cluster, &["check", "--files-only"], 1, &["mount_check: \"ture\" is not valid"]);
}

#[test]
fn a_data_limit_that_is_too_low_for_the_devices_is_warned_of() {
    let cluster = stopped(1, "");
    let check_under = |mebibytes: u64| {
        let script = format!(r#"ulimit -d {} && exec "$0" check "$@""#, mebibytes << 10);
        let mut check = std::process::Command::new("sh");
        check.args(["-c", &script, env!("CARGO_BIN_EXE_spinetail")]);
        let (code, said) = outcome(check.args(Tier::ALL.map(|tier| cluster.nodes[0].conf(tier))));
        assert_eq!(code, 0, "{said}");
        said
    };
    // 256 MiB, and 24 MiB for each of the six devices, which the three servers share.
    let said = check_under(399);
    assert!(said.contains("warning  RLIMIT_DATA is only 399 MiB"), "{said}");
    assert!(said.contains("raise it to 400 MiB"), "{said}");
    assert!(!check_under(400).contains("RLIMIT_DATA is only"));
}
