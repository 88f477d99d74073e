//! Files and rings that change under a running node.

use std::fs;

use rustix::process::Signal;
use spinetail_protocol::PolicyIndex;
use spinetail_protocol::constraints::Tier;
use spinetail_ring::{Ring, RingDevice, RingId};

use super::{await_log, command, edit, outcome};
use crate::harness::{Cluster, Connection, Port, Process, Request, Software, now, wait_until};

fn reload(cluster: &mut Cluster, old: &str, new: &str, logged: &str) {
    edit(&cluster.nodes[0].conf(Tier::Object), old, new);
    let process = cluster.nodes[0].process();
    let before = process.log().matches(logged).count();
    process.signal(Signal::HUP);
    await_log(process, logged, before + 1);
}

#[test]
fn sighup_applies_what_it_can_names_the_rest_and_refuses_a_broken_file() {
    let mut cluster = Cluster::object_server(Software::Spinetail, "allowed_headers = x-one");
    let is_stored = |cluster: &Cluster, name| {
        cluster.upload("a/c/o", "").header(name, "1").expect(201);
        cluster.request("GET", "a/c/o").expect(200).header(name).is_some()
    };
    let mut kept_open = Connection::open(cluster.nodes[0].address(Tier::Object));
    let mut ask = |cluster: &Cluster| {
        kept_open.write(cluster.request("GET", "a/c/none").bytes());
        kept_open.reply().header("Connection").map(str::to_owned)
    };
    assert_eq!((is_stored(&cluster, "X-Two"), ask(&cluster)), (false, None));

    reload(&mut cluster, "x-one", "x-two", "new settings are in force");
    wait_until("the header is stored", || is_stored(&cluster, "X-Two"));
    assert_eq!(ask(&cluster).as_deref(), Some("close"));

    reload(&mut cluster, "/devices", "/elsewhere", "object server's devices takes a restart");
    reload(&mut cluster, "x-two", "x-one\nbacklog = many", "backlog: \"many\" is not valid");
    assert!(is_stored(&cluster, "X-Two"));
    edit(&cluster.swift_dir().join("swift.conf"), "= coded", "= other");
    reload(&mut cluster, "many", "9", "swift.conf takes a restart");
}

#[test]
fn sighup_reaches_the_jobs() {
    let mut cluster = Cluster::object_server(Software::Spinetail, "");
    for replica in cluster.replicas("a/c/o") {
        let upload = cluster.request_to(&replica, "PUT", "a/c/o").header("Content-Type", "a/b");
        let deadline = now().as_secs() - 10;
        upload
            .header("X-Timestamp", deadline - 5)
            .header("X-Delete-At", deadline)
            .body("")
            .expect(201);
    }
    assert_eq!(cluster.nodes[0].data_files().len(), 3);
    reload(&mut cluster, "background = false", "background = true", "new settings are in force");
    wait_until("the object is reclaimed", || cluster.nodes[0].data_files().is_empty());
}

#[test]
fn servers_per_port_follows_the_rings() {
    let mut cluster = Cluster::object_server(Software::Spinetail, "");
    cluster.nodes[0].kill();
    edit(&cluster.nodes[0].conf(Tier::Object), "bind_port", "servers_per_port = 4\n# bind_port");
    fs::remove_file(cluster.swift_dir().join("object-1.ring.gz")).unwrap();
    let ports = [(); 3].map(|()| Port::reserve());
    let write_ring = |ports: &[Port]| {
        let device = |(id, port): (u32, &Port)| {
            RingDevice::new(id, &format!("d{id}"), port.address().into())
        };
        let ring = Ring::striped((0..).zip(ports).map(device).collect(), 2, 2).unwrap();
        ring.save(&cluster.swift_dir().join(RingId::Object(PolicyIndex(0)).file_name())).unwrap();
    };
    write_ring(&ports[..2]);
    let log = cluster.swift_dir().join("serve.log");
    let mut serve = Process::spawn(&mut command(&cluster, &["serve"]), log);
    await_log(&mut serve, "serving objects", 2);
    assert_eq!(ports.each_ref().map(Port::is_listening), [true, true, false]);
    cluster.upload("a/c/o", "").expect(201);
    let (code, said) = outcome(&mut command(&cluster, &["run", "replicate"]));
    assert_eq!(code, 0, "{said}");
    let said = outcome(&mut command(&cluster, &["status"])).1;
    assert!(ports[..2].iter().all(|it| said.contains(&it.address().to_string())), "{said}");
    assert_eq!(cluster.nodes[0].data_files().len(), 2, "the devices of both ports are its own");

    write_ring(&ports[1..]);
    wait_until("the ports follow", || {
        ports.each_ref().map(Port::is_listening) == [false, true, true]
    });
    Request::new(ports[2].address(), "GET", "/healthcheck").expect(200);
}
