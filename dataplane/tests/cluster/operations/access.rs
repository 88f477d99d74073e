//! Who may connect, where updates may go, and whose files the node writes.

use std::fs::{self, Permissions};
use std::io::ErrorKind;
use std::net::TcpListener;
use std::os::unix::fs::{MetadataExt, PermissionsExt};

use spinetail_protocol::constraints::Tier;

use super::{await_log, command, edit, outcome};
use crate::harness::{Cluster, Port, Process, Request, Software, files_below, noise, spinetail};

#[test]
fn only_peers_in_allow_from_are_served() {
    let mut cluster = Cluster::object_server(Software::Spinetail, "allow_from = 127.0.0.0/31, ::1");
    cluster.upload("a/c/o", "").expect(201);
    cluster.nodes[0].options = "allow_from = 127.0.0.2/31, ::/0".into();
    cluster.nodes[0].restart();
    assert_eq!(cluster.request("GET", "a/c/o").send().status, 0);
    await_log(cluster.nodes[0].process(), "from 127.0.0.1, which is not in allow_from", 1);
}

#[test]
fn updates_for_a_server_outside_the_rings_reach_the_rings_replicas_instead() {
    let mut cluster = Cluster::stopped(1);
    cluster.nodes[0].options = "expirer_queue = true".into();
    cluster.nodes[0].restart();
    let stranger = TcpListener::bind("127.0.0.1:0").unwrap();
    stranger.set_nonblocking(true).unwrap();
    let routed = |request: Request, prefix: &str| {
        request
            .header(&format!("{prefix}-Host"), stranger.local_addr().unwrap())
            .header(&format!("{prefix}-Device"), "d0")
            .header(&format!("{prefix}-Partition"), 0)
    };
    cluster.create("a");
    for replica in cluster.replicas("a/c") {
        routed(cluster.request_to(&replica, "PUT", "a/c"), "X-Account").expect(201);
    }
    let upload = cluster.upload("a/c/o", "").header("X-Delete-At", 9_000_000_000_u64);
    let upload = upload.header("X-Delete-At-Container", 8_999_942_400_u64);
    routed(routed(upload, "X-Container"), "X-Delete-At").expect(201);
    assert_eq!(stranger.accept().unwrap_err().kind(), ErrorKind::WouldBlock);

    assert_eq!(cluster.nodes[0].run("update"), 0);
    let queue = ".expiring_objects/8999942400";
    for (listing, rows) in [("a", "c\n"), ("a/c", "o\n"), (queue, "9000000000-a/c/o\n")] {
        for replica in cluster.replicas(listing) {
            assert_eq!(cluster.request_to(&replica, "GET", listing).expect(200).text(), rows);
        }
    }
    assert_eq!(stranger.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
}

#[test]
fn a_user_that_does_not_exist_stops_the_start() {
    let mut cluster = Cluster::object_server(Software::Spinetail, "");
    cluster.nodes[0].kill();
    edit(&cluster.nodes[0].conf(Tier::Object), "\nuser = ", "\nuser = no-such-");
    let (code, said) = outcome(&mut command(&cluster, &["serve"]));
    assert!(code == 1 && said.contains("this host has no user \"no-such-"), "{said}");
}

/// Anyone but root can only be refused.
#[test]
fn every_file_belongs_to_the_configured_user() {
    // The build's own directory may be closed to other users.
    let home = tempfile::tempdir_in("/var/tmp").unwrap();
    let port = Port::reserve();
    let data = home.path().join("data");
    let conf = home.path().join("object.conf");
    fs::create_dir_all(data.join("d")).unwrap();
    for directory in [home.path(), &data, &data.join("d")] {
        fs::set_permissions(directory, Permissions::from_mode(0o777)).unwrap();
    }
    fs::write(home.path().join("swift.conf"), include_str!("../../../src/cli/dev/swift.conf"))
        .unwrap();
    let text = format!(
        "[app:main]\nuse = egg:swift#object\nuser = nobody\nbind_ip = 127.0.0.1\nbind_port = {}\n\
         swift_dir = %(here)s\ndevices = %(here)s/data\nrecon_cache_path = %(here)s/data/.cache\n\
         mount_check = no\nfallocate_reserve = 0\n[spinetail]\ncores = 1",
        port.address().port()
    );
    fs::write(&conf, text).unwrap();
    let mut serve = Process::spawn(spinetail().arg("serve").arg(&conf), home.path().join("log"));
    if !rustix::process::geteuid().is_root() {
        return assert!(!serve.await_exit().success() && serve.log().contains("only root can"));
    }
    await_log(&mut serve, "serving objects", 1);
    let upload = Request::new(port.address(), "PUT", "/d/0/a/c/o").header("X-Timestamp", 1);
    upload.header("Content-Type", "a/b").body(noise(1 << 20)).expect(201);
    let files = files_below(&data);
    assert!(files.iter().any(|file| file.extension().is_some_and(|it| it == "data")));
    for file in files {
        let found = file.metadata().unwrap();
        assert!(found.uid() != 0 && found.gid() != 0, "{file:?}");
    }

    let check = || outcome(spinetail().args(["check", "--files-only"]).arg(&conf));
    assert_eq!(check().0, 0);
    fs::set_permissions(&conf, Permissions::from_mode(0o600)).unwrap();
    let (code, said) = check();
    assert!(code == 1 && said.contains("every reload would fail"), "{said}");
}
