//! A server with a second file, for its replication network.

use std::fs;
use std::path::{Path, PathBuf};

use rustix::process::Signal;
use spinetail_protocol::constraints::Tier;

use super::{await_log, edit, outcome};
use crate::harness::{Cluster, Port, Process, Request, Software, spinetail};

/// A stopped node, with its main file and a second one that has `port`.
fn with_second_file(port: &Port) -> (Cluster, PathBuf, PathBuf) {
    let mut cluster = Cluster::object_server(Software::Spinetail, "replication_server = false");
    cluster.nodes[0].kill();
    let main = cluster.nodes[0].conf(Tier::Object);
    let second = main.with_file_name("object-server-replicator.conf");
    let text = format!(
        "[DEFAULT]\nbind_ip = 127.0.0.1\nbind_port = {}\nrecon_cache_path = %(here)s/cache\n\
         [app:main]\nuse = egg:swift#object\n\
         [object-replicator]\nreclaim_age = 2592000\ninterval = 77\n",
        port.address().port()
    );
    fs::write(&second, text).unwrap();
    (cluster, main, second)
}

fn serve(cluster: &Cluster, files: &[&Path]) -> Process {
    let log = cluster.swift_dir().join("serve.log");
    let mut serve = Process::spawn(spinetail().arg("serve").args(files), log);
    await_log(&mut serve, "serving objects", 1);
    serve
}

#[test]
fn both_files_are_served_reloaded_and_restarted() {
    let port = Port::reserve();
    let (cluster, main, second) = with_second_file(&port);
    let mut serve = serve(&cluster, &[&second, &main]);
    let assert_served = || {
        Request::new(cluster.nodes[0].address(Tier::Object), "REPLICATE", "/d0/0").expect(405);
        Request::new(port.address(), "REPLICATE", "/d0/0").expect(200);
        for files in [&[&main][..], &[&second], &[&main, &second]] {
            let (code, said) = outcome(spinetail().args(["run", "update"]).args(files));
            assert_eq!(code, 0, "{said}");
        }
    };
    assert_served();

    edit(&second, "= 77", "= 78");
    serve.signal(Signal::HUP);
    await_log(&mut serve, "new settings are in force", 1);
    serve.signal(Signal::USR1);
    await_log(&mut serve, "serving object replication", 2);
    assert_served();
    assert!(!serve.log().contains("is not named"));

    let (code, said) = outcome(spinetail().args(["check", "--files-only"]).args([&main, &second]));
    assert!(code == 0 && said.contains("[object-replicator] reclaim_age = 2592000"), "{said}");
}

#[test]
fn a_second_file_that_is_not_named_is_reported_by_check_and_at_the_start() {
    let (cluster, main, _) = with_second_file(&Port::reserve());
    let warning = "object-server-replicator.conf\" configures the object server too";
    let (code, said) = outcome(spinetail().args(["check", "--files-only"]).arg(&main));
    assert!(code == 0 && said.contains(warning), "{said}");
    assert!(serve(&cluster, &[&main]).log().contains(warning));
}
