//! Container sync, from our nodes to a stock proxy with its `container_sync` middleware.

mod faults;
mod recorder;
mod stock;
mod transport;

use std::fmt::Display;
use std::fs;

use spinetail_protocol::constraints::Tier;

use self::recorder::Recorder;
use crate::harness::{CODED, Cluster, Proxy, REPLICATED, Software, noise};

const REALM_KEY: &str = "realm-secret";
const KEY: &str = "container-sécret";

/// A cluster and its proxy.
struct ProxiedCluster {
    proxy: Proxy,
    cluster: Cluster,
}

impl ProxiedCluster {
    fn source(nodes: usize) -> Self {
        let cluster = Cluster::start(nodes);
        Self { proxy: cluster.start_proxy(), cluster }
    }

    fn destination(software: Software) -> Self {
        let mut cluster = Cluster::stopped(1);
        cluster.nodes[0].software = Tier::ALL.map(|tier| (tier, software)).into();
        cluster.nodes[0].restart();
        write_realm(&cluster, &format!("key = {REALM_KEY}"));
        // The URL form needs its timestamps let through.
        let proxy = Proxy::start_with(cluster.swift_dir(), |conf| {
            let unshunted = "[filter:gatekeeper]\nshunt_inbound_x_timestamp = false";
            let conf = conf.replace("[filter:gatekeeper]", unshunted);
            conf.replacen(" bulk ", " container_sync bulk ", 1)
                + "[filter:container_sync]\nuse = egg:swift#container_sync\n"
        });
        Self { proxy, cluster }
    }

    /// Makes the realm's cluster `far` the one at `origin`.
    fn join_realm(&self, origin: impl Display) {
        write_realm(&self.cluster, &format!("key = {REALM_KEY}\ncluster_far = {origin}/v1/"));
    }

    fn accept_into(&self, container: &str) {
        self.proxy.request("PUT", container).header("X-Container-Sync-Key", KEY).expect(201);
    }

    /// Creates the container if need be, under the policy of its name or else the default.
    fn send_from(&self, container: &str, target: impl Display) {
        let policy = if container == CODED { CODED } else { REPLICATED };
        let request = self.proxy.request("PUT", container).header("X-Storage-Policy", policy);
        let request = request.header("X-Container-Sync-To", target);
        assert_eq!(request.header("X-Container-Sync-Key", KEY).send().status / 100, 2);
    }

    fn put(&self, path: &str, body: impl AsRef<[u8]>) {
        self.proxy.request("PUT", path).body(body).expect(201);
    }

    /// One pass of each node in turn. Returns the worst exit code.
    fn sync(&self) -> i32 {
        self.cluster.nodes.iter().map(|node| node.run("sync")).max().unwrap()
    }

    fn names(&self, container: &str) -> Vec<String> {
        self.proxy.listing(container, "")
    }

    /// The first node's, which must not give a key away.
    fn log(&mut self) -> String {
        let log = self.cluster.nodes[0].process().log();
        assert!(!log.contains("cret"), "{log}");
        log
    }
}

fn write_realm(cluster: &Cluster, options: &str) {
    let path = cluster.swift_dir().join("container-sync-realms.conf");
    fs::write(path, format!("[realm]\n{options}\n")).unwrap();
}

fn realm_target(container: &str) -> String {
    format!("//realm/far/AUTH_test/{container}")
}

/// A source of `nodes` nodes, and a destination that it reaches through a recorder.
fn recorded_pair(nodes: usize, software: Software) -> (ProxiedCluster, ProxiedCluster, Recorder) {
    let source = ProxiedCluster::source(nodes);
    let destination = ProxiedCluster::destination(software);
    let recorder = Recorder::start(destination.proxy.address());
    source.join_realm(format_args!("http://{}", recorder.address));
    (source, destination, recorder)
}
