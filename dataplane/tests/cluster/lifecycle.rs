//! Starting, stopping, and changes under a running node.

use std::fs;

use spinetail_protocol::constraints::Tier;
use spinetail_ring::RingId;

use crate::harness::{
    Cluster, Connection, Process, Request, Software, noise, spinetail, wait_until,
};

#[test]
fn sigterm_lets_an_upload_finish() {
    let mut cluster = Cluster::object_server(Software::Spinetail, "client_timeout = 600");
    let body = noise(300_000);
    let request = cluster.upload("a/c/o", "").header("Content-Length", body.len());
    let mut upload = request.header("Expect", "100-continue").begin();
    assert_eq!(upload.head().status, 100);
    upload.write(&body[..1000]);
    // An idle connection must not hold the node up.
    let _idle = Connection::open(cluster.nodes[0].address(Tier::Object));

    let node = &mut cluster.nodes[0];
    node.process().terminate();
    wait_until("the node stops listening", || !node.is_listening(Tier::Object));
    upload.write(&body[1000..]);
    assert_eq!(upload.reply().status, 201);
    assert!(node.process().await_exit().success());

    node.restart();
    assert!(cluster.request("GET", "a/c/o").expect(200).body == body);
}

#[test]
fn a_killed_node_starts_again_at_once() {
    let mut cluster = Cluster::object_server(Software::Spinetail, "");
    cluster.nodes[0].kill();
    let conf = cluster.nodes[0].conf(Tier::Object);
    let log = cluster.swift_dir().join("serve.log");
    for _ in 0..5 {
        let mut serve = Process::spawn(spinetail().arg("serve").arg(&conf), log.clone());
        serve.await_state("it serves", |serve| serve.log().contains("serving objects"));
        cluster.upload("a/c/o", "kept").expect(201);
    }
}

#[test]
fn a_new_ring_takes_effect_and_a_broken_one_does_not() {
    let mut cluster = Cluster::stopped(2);
    let devices = cluster.nodes[1].devices.clone();
    ["d0", "d2", "d4"].iter().for_each(|name| fs::create_dir(devices.join(name)).unwrap());
    cluster.write_ring(RingId::Container, &cluster.nodes[1..]);
    cluster.write_ring(RingId::Account, &cluster.nodes[..1]);
    cluster.nodes[1].restart();
    cluster.create("a/c");
    assert_eq!(cluster.nodes[1].run("update"), 1, "the ring puts accounts on the stopped node");

    cluster.write_ring(RingId::Account, &cluster.nodes[1..]);
    cluster.create("a");
    assert_eq!(cluster.nodes[1].run("update"), 0);
    let listing = cluster.request("GET", "a");
    assert_eq!(listing.expect(200).text(), "c\n");

    let broken = cluster.swift_dir().join("broken");
    fs::write(&broken, "half a copy").unwrap();
    fs::rename(broken, cluster.swift_dir().join("account.ring.gz")).unwrap();
    cluster.create("a/d");
    assert_eq!([cluster.nodes[1].run("update"), cluster.nodes[1].run("update")], [0, 0]);
    assert_eq!(listing.expect(200).text(), "c\nd\n");
    let logged = |log: String| log.matches("the previous ring stays in use").count();
    cluster.nodes[1].process().await_state("it is logged", |node| logged(node.log()) == 1);
}

#[test]
fn an_invalid_swift_conf_is_refused_with_its_file_section_and_advice() {
    let mut cluster = Cluster::object_server(Software::Spinetail, "");
    cluster.nodes[0].kill();
    let path = cluster.swift_dir().join("swift.conf");
    fs::write(&path, fs::read_to_string(&path).unwrap().replace("= coded", "= co ded")).unwrap();
    let conf = cluster.nodes[0].conf(Tier::Object);
    let mut serve = Process::spawn(spinetail().arg("serve").arg(conf), path.with_extension("log"));
    assert!(!serve.await_exit().success());
    for part in ["swift.conf:", "[storage-policy:1] name", "letters, digits and dashes"] {
        assert!(serve.log().contains(part), "{part}");
    }
}

#[test]
fn the_healthcheck_fails_while_its_file_exists() {
    let cluster = Cluster::object_server(Software::Spinetail, "disable_path = %(here)s/disabled");
    let check = Request::new(cluster.nodes[0].address(Tier::Object), "GET", "/healthcheck");
    assert_eq!(check.expect(200).text(), "OK");
    fs::write(cluster.swift_dir().join("node0/disabled"), "").unwrap();
    wait_until("the check fails", || check.send().status == 503);
}

#[test]
fn a_command_does_its_work_even_if_its_output_is_lost() {
    let cluster = Cluster::object_server(Software::Spinetail, "");
    let mut command = spinetail();
    command.args(["run", "update"]).arg(cluster.nodes[0].conf(Tier::Object));
    let status = command.stdout(fs::File::create("/dev/full").unwrap()).status().unwrap();
    assert_eq!(status.code(), Some(0));
}
