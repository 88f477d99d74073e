//! Progress, and what becomes of it when nodes, keys, rows and destinations fail.

use std::net::TcpListener;

use super::*;
use crate::harness::wait_until;

#[test]
fn primaries_cover_for_one_that_is_down_and_resume_after_a_crash() {
    let (mut source, destination, recorder) = recorded_pair(3, Software::Spinetail);
    destination.accept_into("c");
    source.send_from("c", realm_target("c"));
    (0..20).for_each(|number| source.put(&format!("c/{number}"), "data"));
    source.cluster.nodes.remove(2).kill();
    assert_eq!(source.sync(), 0);
    assert!((1..20).contains(&destination.names("c").len()));
    source.cluster.nodes.iter_mut().for_each(|node| node.restart());
    assert_eq!(source.sync(), 0);
    assert_eq!(destination.names("c").len(), 20);
    assert_eq!(recorder.take().matches("PUT /v1/").count(), 20);
    source.cluster.nodes.iter_mut().for_each(|node| node.restart());
    assert_eq!((source.sync(), &*recorder.take()), (0, ""));

    // A new target gets everything, and so does one that is removed and set again.
    destination.accept_into("d");
    source.send_from("c", realm_target("d"));
    assert_eq!([source.sync(), source.sync()], [0, 0]);
    assert_eq!(
        (destination.names("d").len(), recorder.take().matches("PUT /v1/").count()),
        (20, 20)
    );
    source.send_from("c", "");
    source.send_from("c", realm_target("d"));
    assert_eq!(source.sync(), 0);
    assert!(recorder.take().contains("HEAD /v1/AUTH_test/d/"));
}

#[test]
fn rows_wait_for_the_right_keys_and_for_time() {
    let (mut source, destination, recorder) = recorded_pair(1, Software::Spinetail);
    source.send_from("c", realm_target("c"));
    (0..30).for_each(|number| source.put(&format!("c/{number}"), "data"));
    assert_eq!([source.sync(), source.sync()], [1, 1], "the container is missing");
    destination.accept_into("c");
    let realm = format!("key = new-secret\ncluster_far = http://{}/v1", recorder.address);
    write_realm(&source.cluster, &realm);
    assert_eq!((source.sync(), destination.names("c").len()), (1, 0));
    write_realm(&source.cluster, &format!("{realm}\n{REALM_KEY}"));
    assert_eq!(source.sync(), 1, "the file is broken");
    write_realm(&source.cluster, &format!("{realm}\nkey2 = {REALM_KEY}"));
    assert_eq!((source.sync(), destination.names("c").len()), (0, 30));
    assert!(source.log().contains("the destination answered 401"));

    source.cluster.nodes[0].options = "container_time = 0".into();
    source.cluster.nodes[0].restart();
    (30..40).for_each(|number| source.put(&format!("c/{number}"), "data"));
    assert_eq!(source.sync(), 1, "rows are left");
    assert!((31..40).contains(&destination.names("c").len()));
    wait_until("all rows arrive", || source.sync() == 0 && destination.names("c").len() == 40);
}

#[test]
fn what_cannot_be_sent_holds_up_nothing_else() {
    let (mut source, destination, recorder) = recorded_pair(1, Software::Spinetail);
    source.cluster.nodes[0].options = "node_timeout = 5".into();
    source.cluster.nodes[0].restart();
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    source.send_from("stuck", format!("http://{}/v1/a/c", silent.local_addr().unwrap()));
    source.put("stuck/o", "");
    for container in ["c", "versioned"] {
        destination.accept_into(container);
        source.send_from(container, realm_target(container));
        source.put(&format!("{container}/plain"), "");
    }
    let cluster = &source.cluster;
    let everywhere = |method, name, headers: &[(&str, &str)], status| {
        let time = cluster.timestamp();
        for replica in cluster.replicas(name) {
            let request = cluster.request_to(&replica, method, name).header("X-Timestamp", &time);
            let headers = headers.iter();
            headers
                .fold(request.body(""), |it, (name, value)| it.header(name, value))
                .expect(status);
        }
    };
    let versions = [("X-Container-Sysmeta-Versions-Container", "%00versions%00versioned")];
    everywhere("POST", "AUTH_test/versioned", &versions, 204);
    source.put("c/sealed", "");
    let sealed = [("Content-Type", "a/b"), ("X-Object-Sysmeta-Crypto-Body-Meta", "{}")];
    everywhere("PUT", "AUTH_test/c/sealed", &sealed, 201);
    assert_eq!((source.sync(), destination.names("c")), (1, vec!["plain".into()]));
    assert!(destination.names("versioned").is_empty());

    drop(silent);
    assert_eq!(source.sync(), 1);
    recorder.take();
    assert_eq!(source.sync(), 1);
    let retries = recorder.take();
    assert!(retries.contains("c/sealed") && !retries.contains("c/plain"), "{retries}");
    everywhere("PUT", "AUTH_test/c/sealed", &sealed[..1], 201);
    source.send_from("stuck", "");
    assert_eq!((source.sync(), destination.names("c").len()), (0, 2));
    let log = source.log();
    assert!(log.contains("it is encrypted") && log.contains("went silent"), "{log}");
}
