//! A hash salt that does not fit the disks, and other things that must keep a node from starting.

use std::fs;
use std::path::PathBuf;

use rustix::process::Signal;
use spinetail_protocol::constraints::Tier;

use crate::harness::{Cluster, Process, Request, Software, spinetail};

const SALT: &str = "= spinetail-dev";
const QUOTED_SALT: &str = "= \"spinetail-dev\"";

/// The exit code and the output of `spinetail WORDS... CONF...` for the first node.
pub(crate) fn tool(cluster: &Cluster, words: &[&str]) -> (i32, String) {
    let node = &cluster.nodes[0];
    let mut command = spinetail();
    command.args(words).args(node.software.iter().map(|&(tier, _)| node.conf(tier)));
    let mut process = Process::spawn(&mut command, cluster.swift_dir().join("tool.log"));
    (process.await_exit().code().unwrap(), process.log())
}

#[track_caller]
pub(crate) fn assert_says(cluster: &Cluster, words: &[&str], code: i32, text: &str) {
    let (found, said) = tool(cluster, words);
    assert!(found == code && said.contains(text), "{words:?} gave {found}:\n{said}");
}

pub(crate) fn edit_swift_conf(cluster: &Cluster, old: &str, new: &str) {
    let path = cluster.swift_dir().join("swift.conf");
    let text = fs::read_to_string(&path).unwrap();
    assert!(text.contains(old), "swift.conf lacks {old:?}");
    fs::write(path, text.replacen(old, new, 1)).unwrap();
}

pub(crate) fn use_packed_engine(cluster: &Cluster) {
    edit_swift_conf(
        cluster,
        "default = yes",
        "default = yes\ndiskfile_module = replication.packed",
    );
}

/// Sends a request for `name` to `device`, wherever the ring has it.
pub(crate) fn request_on(cluster: &Cluster, device: &str, method: &str, name: &str) -> Request {
    let mut replica = cluster.replicas(name).remove(0);
    replica.device = device.into();
    cluster.request_to(&replica, method, name).header("Content-Type", "text/plain")
}

fn store(cluster: &Cluster, device: &str, objects: usize) {
    for number in 0..objects {
        request_on(cluster, device, "PUT", &format!("a/c/{number}")).body("text").expect(201);
    }
}

fn device(cluster: &Cluster, name: &str) -> PathBuf {
    cluster.nodes[0].devices.join(name)
}

/// The last line of the log, once it has `text`.
fn await_line(cluster: &mut Cluster, text: &str) -> String {
    let process = cluster.nodes[0].process();
    process.await_state(text, |process| process.log().contains(text));
    process.log().lines().rfind(|line| line.contains(text)).unwrap().into()
}

#[test]
fn a_wrong_salt_is_refused_whatever_holds_the_only_name() {
    use Software::{Spinetail, Stock};
    for (software, tier, is_packed) in [
        (Spinetail, Tier::Object, false),
        (Spinetail, Tier::Object, true),
        (Spinetail, Tier::Container, false),
        (Spinetail, Tier::Account, false),
        (Stock, Tier::Object, false),
        (Stock, Tier::Container, false),
        (Stock, Tier::Account, false),
    ] {
        let mut cluster = Cluster::stopped(1);
        if is_packed {
            use_packed_engine(&cluster);
        }
        cluster.nodes[0].software = vec![(tier, software)];
        cluster.nodes[0].restart();
        let name = ["a", "a/c", "a/c/o"][tier as usize];
        request_on(&cluster, "d0", "PUT", name).body("").expect(201);
        cluster.nodes[0].kill();
        assert!(!tool(&cluster, &["check"]).1.contains("another salt"), "{software:?} {tier:?}");

        edit_swift_conf(&cluster, SALT, QUOTED_SALT);
        for command in ["check", "serve"] {
            assert_says(&cluster, &[command], 1, "swift.conf\" does not fit 1 of the 6 devices");
        }
        assert_says(&cluster, &["check"], 1, "they would fit without the quotes");
    }
}

#[test]
fn a_running_node_refuses_to_reload_or_restart_into_a_wrong_salt() {
    let mut cluster = Cluster::start(1);
    request_on(&cluster, "d0", "PUT", "a/c").expect(201);
    edit_swift_conf(&cluster, SALT, QUOTED_SALT);
    assert_says(&cluster, &["check"], 1, "does not fit");
    assert_says(&cluster, &["check", "--would-start"], 1, "does not fit");
    for (signal, refusal) in [(Signal::HUP, "not reloading"), (Signal::USR1, "not restarting")] {
        cluster.nodes[0].process().signal(signal);
        assert!(await_line(&mut cluster, refusal).contains("does not fit 1 of the 6 devices"));
    }
    request_on(&cluster, "d0", "HEAD", "a/c").expect(204);
}

#[test]
fn a_foreign_disk_or_a_misplaced_object_costs_no_other_device() {
    let mut cluster = Cluster::stopped(1);
    edit_swift_conf(&cluster, SALT, QUOTED_SALT);
    cluster.nodes[0].restart();
    store(&cluster, "d1", 5);
    store(&cluster, "d2", 1);
    cluster.nodes[0].kill();
    let aside = |name: &str| cluster.swift_dir().join(name);
    let foreign = aside("foreign");
    let misplaced = aside("misplaced");
    fs::rename(device(&cluster, "d1"), &foreign).unwrap();
    fs::rename(device(&cluster, "d2"), &misplaced).unwrap();
    edit_swift_conf(&cluster, QUOTED_SALT, SALT);
    cluster.nodes[0].restart();
    store(&cluster, "d0", 1);

    fs::rename(foreign, device(&cluster, "d1")).unwrap();
    for is_mounted_late in [true, false] {
        request_on(&cluster, "d1", "GET", "a/c/0").expect(507);
        request_on(&cluster, "d1", "PUT", "a/c").expect(507);
        request_on(&cluster, "d0", "GET", "a/c/0").expect(200);
        assert_eq!(cluster.nodes[0].run("audit"), 1);
        assert_says(&cluster, &["status"], 3, "device d1 is failed: 5 of 5 names");
        assert_says(&cluster, &["resume", "d1"], 1, "hashes of another salt");
        if is_mounted_late {
            cluster.nodes[0].kill();
            fs::rename(&misplaced, device(&cluster, "d2")).unwrap();
            cluster.nodes[0].restart();
        }
    }
    assert_says(&cluster, &["check"], 1, "1 problem");
    assert_says(&cluster, &["check", "--would-start"], 0, "warning  5 of 5 names");
    let quarantined = cluster.nodes[0].files("quarantined");
    assert!(quarantined.len() == 1 && quarantined[0].starts_with(device(&cluster, "d2")));

    fs::remove_dir_all(device(&cluster, "d1/objects")).unwrap();
    assert_says(&cluster, &["resume", "d1"], 0, "d1 is in service");
    store(&cluster, "d1", 1);
}

#[test]
fn check_the_trial_and_resume_refuse_an_engine_that_a_disk_does_not_have() {
    let mut cluster = Cluster::object_server(Software::Spinetail, "");
    store(&cluster, "d0", 1);
    use_packed_engine(&cluster);
    assert_says(&cluster, &["check"], 1, "not where its diskfile_module keeps them");
    assert_says(&cluster, &["check", "--would-start"], 1, "not where its diskfile_module");
    cluster.nodes[0].process().signal(Signal::USR1);
    assert!(await_line(&mut cluster, "not restarting").contains("diskfile_module"));
    request_on(&cluster, "d0", "GET", "a/c/0").expect(200);

    cluster.nodes[0].kill();
    let aside = cluster.swift_dir().join("aside");
    fs::rename(device(&cluster, "d0/objects"), &aside).unwrap();
    cluster.nodes[0].restart();
    assert_says(&cluster, &["release", "d0"], 0, "released");
    fs::rename(aside, device(&cluster, "d0/objects")).unwrap();
    assert_says(&cluster, &["resume", "d0"], 1, "stays released, since policy");
    request_on(&cluster, "d0", "GET", "a/c/0").expect(507);
}

#[test]
fn a_device_with_one_misplaced_object_gets_the_other_checks_too() {
    let mut cluster = Cluster::stopped(1);
    edit_swift_conf(&cluster, SALT, QUOTED_SALT);
    cluster.nodes[0].options = "salt_check = false".into();
    cluster.nodes[0].restart();
    for name in ["d0", "d1", "d2", "d3", "d4"] {
        store(&cluster, name, 1);
    }
    edit_swift_conf(&cluster, QUOTED_SALT, SALT);
    cluster.nodes[0].restart();
    request_on(&cluster, "d5", "PUT", "a").expect(201);
    cluster.nodes[0].options.clear();
    cluster.nodes[0].restart();
    use_packed_engine(&cluster);
    let (_, said) = tool(&cluster, &["check"]);
    assert_eq!(said.matches("not where its diskfile_module keeps them").count(), 5, "{said}");
}
