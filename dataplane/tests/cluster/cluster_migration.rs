//! A loaded stock cluster moves to spinetail node by node under a running client, and back.
//!
//! Stock sharders split one of its containers before the move, and ours another before the way back.
//! This is the longest test. Tests start in the order of their names, so it is kept out of `takeover`.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, ScopedJoinHandle};
use std::time::Duration;

use parking_lot::FairMutex;
use spinetail_protocol::constraints::Tier;

use crate::harness::{
    CODED, Cluster, Node, Process, Proxy, REPLICATED, Software, UNTHROTTLED, spinetail, wait_until,
};
use crate::takeover::workload::Workload;
use crate::takeover::{
    Rsync, backfill, build_rings, command, daemon, run_stock, serve, stock_expirer, stop,
    write_internal_client_conf,
};

const RINGS: [(&str, Tier, usize); 4] = [
    ("account", Tier::Account, 3),
    ("container", Tier::Container, 3),
    ("object", Tier::Object, 3),
    ("object-1", Tier::Object, 6),
];

/// The workload, as it runs on a thread of its own. It pauses while someone holds the lock.
struct BackgroundClient<'a, 'w> {
    workload: &'a FairMutex<Workload<'w>>,
    proxy: &'a Proxy,
    thread: ScopedJoinHandle<'a, ()>,
    is_done: &'a AtomicBool,
}

impl BackgroundClient<'_, '_> {
    fn await_every_kind_of_request(&self) {
        let goal = self.workload.lock().steps + 7;
        wait_until("the client gets on", || {
            assert!(!self.thread.is_finished(), "a request failed");
            self.workload.lock().steps >= goal
        });
    }
}

impl Drop for BackgroundClient<'_, '_> {
    fn drop(&mut self) {
        self.is_done.store(true, Ordering::Relaxed);
    }
}

fn is_stock(node: &Node) -> bool {
    node.software[0].1 == Software::Stock
}

/// One pass of each job on each node. Items may fail, as they race with the client.
fn repair(cluster: &Cluster, daemons: &[(Tier, &str)], jobs: &[&str]) {
    let swift_dir = cluster.swift_dir();
    thread::scope(|scope| {
        for node in &cluster.nodes {
            let daemons = daemons.iter().map(|&(tier, name)| daemon(node, tier, name));
            scope.spawn(move || match is_stock(node) {
                true => drop(run_stock(swift_dir, daemons)),
                false => jobs.iter().for_each(|job| assert!(node.run(job) < 2)),
            });
        }
    });
}

const REPLICATORS: [(Tier, &str); 4] = [
    (Tier::Object, "replicator"),
    (Tier::Object, "reconstructor"),
    (Tier::Container, "replicator"),
    (Tier::Account, "replicator"),
];
const LISTING_DAEMONS: [(Tier, &str); 5] = [
    (Tier::Object, "updater"),
    (Tier::Container, "sharder"),
    (Tier::Container, "replicator"),
    (Tier::Container, "updater"),
    (Tier::Account, "replicator"),
];

fn move_node(cluster: &mut Cluster, number: usize, client: &BackgroundClient) {
    let node = &mut cluster.nodes[number];
    let (conversion, software) = if is_stock(node) {
        // A stock server without workers can't finish its requests first, so it gets none.
        let _pause = client.workload.lock();
        node.kill();
        ("import", Software::Spinetail)
    } else {
        stop(node);
        ("export", Software::Stock)
    };
    client.workload.lock().add_container(client.proxy);
    client.await_every_kind_of_request();
    command(node, conversion, 0);
    serve(node, &Tier::ALL, software);
    client.await_every_kind_of_request();
    // The node must have caught up before the next one stops.
    repair(cluster, &REPLICATORS, &["update", "replicate"]);
}

fn shard(cluster: &Cluster, container: &str) {
    let name = format!("AUTH_test/{container}");
    let mut enable = spinetail();
    enable.args(["shard", "enable", &name, "--rows-per-shard=4", "--swift-dir"]);
    let mut enable =
        Process::spawn(enable.arg(cluster.swift_dir()), cluster.swift_dir().join("shard.log"));
    assert!(enable.await_exit().success());
    wait_until("the container is sharded", || {
        repair(cluster, &[(Tier::Container, "sharder")], &["shard"]);
        is_sharded(cluster, container)
    });
}

fn is_sharded(cluster: &Cluster, container: &str) -> bool {
    let name = format!("AUTH_test/{container}");
    cluster.replicas(&name).iter().all(|replica| {
        let reply = cluster.request_to(replica, "HEAD", &name).send();
        reply.header("X-Backend-Sharding-State") == Some("sharded")
    })
}

fn check(cluster: &Cluster, proxy: &Proxy, workload: &Workload, expire: impl Fn()) {
    workload.await_deadlines();
    for _ in 0..5 {
        expire();
        repair(cluster, &LISTING_DAEMONS, &["update", "shard", "replicate"]);
        if workload.wrong_listings(cluster).is_empty() {
            break;
        }
    }
    assert_eq!(workload.wrong_listings(cluster), [""; 0]);
    workload.check_objects(proxy);
    assert!(cluster.nodes.iter().all(|node| node.files("quarantined").is_empty()));
}

#[test]
fn a_loaded_cluster_moves_over_and_back_and_no_request_fails() {
    let mut cluster = Cluster::stopped(3);
    build_rings(&cluster, 9, &RINGS);
    let _rsync = Rsync::start(&mut cluster);
    let internal_client = write_internal_client_conf(cluster.swift_dir());
    let sharder_options = format!(
        "internal_client_conf_path = {}\ncleave_batch_size = 100",
        internal_client.display()
    );
    thread::scope(|scope| {
        for node in &mut cluster.nodes {
            node.options += &format!("\nexpirer_queue = true\n{UNTHROTTLED}\n{sharder_options}");
            scope.spawn(|| serve(node, &Tier::ALL, Software::Stock));
        }
    });
    let proxy = &cluster.start_proxy();
    let workload = &FairMutex::new(Workload::new(proxy, &[REPLICATED, CODED]));
    let is_done = &AtomicBool::new(false);
    (0..42).for_each(|_| workload.lock().step(proxy));
    let sharded = [0, 1].map(|number| workload.lock().containers[number].clone());
    shard(&cluster, &sharded[0]);

    thread::scope(|scope| {
        let thread = scope.spawn(|| {
            while !is_done.load(Ordering::Relaxed) {
                let started = std::time::Instant::now();
                workload.lock().step(proxy);
                // It leaves most of a busy machine to the servers and their jobs.
                thread::sleep(
                    (2 * started.elapsed())
                        .clamp(Duration::from_millis(100), Duration::from_secs(1)),
                );
            }
        });
        let client = BackgroundClient { workload, proxy, thread, is_done };
        (0..3).for_each(|number| move_node(&mut cluster, number, &client));
        check(&cluster, proxy, &workload.lock(), || drop(backfill(&cluster, &[], 0)));
        repair(&cluster, &[], &["audit"]);
        shard(&cluster, &sharded[1]);
        (0..3).for_each(|number| move_node(&mut cluster, number, &client));
    });
    let expire = || {
        repair(&cluster, &LISTING_DAEMONS[..4], &[]);
        stock_expirer(cluster.swift_dir());
    };
    check(&cluster, proxy, &workload.lock(), expire);
    assert!(sharded.iter().all(|container| is_sharded(&cluster, container)));
}
