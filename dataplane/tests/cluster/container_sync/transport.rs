//! HTTPS, and `sync_proxy`.

use std::process::Command;

use super::*;
use crate::harness::{Port, Process, stock_python};

#[test]
fn https_takes_only_a_trusted_certificate_for_the_right_name() {
    let mut source = ProxiedCluster::source(1);
    let destination = ProxiedCluster::destination(Software::Spinetail);
    let directory = source.cluster.swift_dir().to_owned();
    let port = Port::reserve();
    let mut relay = Command::new(stock_python());
    relay.args(["-c", include_str!("tls_relay.py")]).arg(&directory);
    relay.args([port.address(), destination.proxy.address()].map(|it| it.port().to_string()));
    let mut relay = Process::spawn(&mut relay, directory.join("relay.log"));
    relay.await_state("the relay listens", |_| port.is_listening());
    let roots = directory.join("roots.pem");
    source.cluster.nodes[0].environment.push(("SSL_CERT_FILE", roots.clone().into()));
    source.cluster.nodes[0].restart();
    let origin = |host| format!("https://{host}:{}", port.address().port());
    source.join_realm(origin("localhost"));
    destination.accept_into(CODED);
    source.send_from(CODED, realm_target(CODED));
    source.put("coded/large", noise(3_000_000));

    for (root, host, complaint) in [
        ("stranger.pem", "localhost", "UnknownIssuer"),
        ("trusted.pem", "127.0.0.1", "not valid for name"),
    ] {
        fs::copy(directory.join(root), &roots).unwrap();
        source.join_realm(origin(host));
        assert_eq!((source.sync(), destination.names(CODED).len()), (1, 0));
        assert!(source.log().contains(complaint), "{complaint}");
    }
    source.join_realm(origin("localhost"));
    assert_eq!(source.sync(), 0);
    assert!(destination.proxy.request("GET", "coded/large").expect(200).body == noise(3_000_000));

    let tunnel = Recorder::start(port.address());
    use_proxy(&mut source, &tunnel);
    source.put("coded/small", "for nobody on the way");
    assert_eq!((source.sync(), destination.names(CODED).len()), (0, 2));
    let seen = tunnel.take();
    assert!(seen.starts_with("CONNECT localhost:") && !seen.contains("nobody"));
}

#[test]
fn plain_requests_name_their_server_to_a_sync_proxy() {
    let (mut source, destination, recorder) = recorded_pair(1, Software::Spinetail);
    let closed = Port::reserve();
    source.join_realm(format_args!("http://{}", closed.address()));
    use_proxy(&mut source, &recorder);
    destination.accept_into("c");
    source.send_from("c", realm_target("c"));
    source.put("c/o", "data");
    assert_eq!((source.sync(), destination.names("c")), (0, vec!["o".into()]));
    assert!(
        recorder.take().contains(&format!("PUT http://{}/v1/AUTH_test/c/o ", closed.address()))
    );
}

fn use_proxy(source: &mut ProxiedCluster, proxy: &Recorder) {
    source.cluster.nodes[0].options = format!("sync_proxy = http://{}", proxy.address);
    source.cluster.nodes[0].restart();
}
