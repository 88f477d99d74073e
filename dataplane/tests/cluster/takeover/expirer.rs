//! Swift's expirer beside our nodes, and after them.

use super::*;
use crate::harness::{REPLICATED, now};

#[test]
fn the_stock_expirer_works_beside_a_backfill_and_on_what_an_export_queued() {
    let mut cluster = Cluster::stopped(1);
    let _rsync = Rsync::start(&mut cluster);
    cluster.nodes[0].software[Tier::Object as usize].1 = Software::Stock;
    cluster.nodes[0].restart();
    let proxy = cluster.start_proxy();
    proxy.create_container(REPLICATED);
    let put = |name: &str| proxy.request("PUT", &format!("{REPLICATED}/{name}")).body("x");
    let put_and_outlive = |name| {
        put(name).header("X-Delete-After", 2).expect(201);
        let deadline = now().as_secs() + 2;
        wait_until("the deadline passes", || now().as_secs() >= deadline);
    };
    let left = |cluster: &Cluster| {
        (proxy.listing(REPLICATED, "").join(" "), cluster.nodes[0].data_files().len())
    };
    put("kept").expect(201);
    put_and_outlive("theirs");

    serve(&mut cluster.nodes[0], &Tier::ALL, Software::Spinetail);
    assert_eq!(cluster.nodes[0].run("update"), 0);
    assert_eq!(left(&cluster), ("kept theirs".into(), 6));
    let swift_dir = cluster.swift_dir();
    std::thread::scope(|scope| {
        scope.spawn(|| stock_expirer(swift_dir));
        backfill(&cluster, &[], 0);
    });
    assert_eq!(left(&cluster), ("kept".into(), 3));

    // Without `expirer_queue`, only the export tells Swift of this one.
    put_and_outlive("ours");
    stop(&mut cluster.nodes[0]);
    command(&cluster.nodes[0], "export", 0);
    serve(&mut cluster.nodes[0], &Tier::ALL, Software::Stock);
    assert_eq!(left(&cluster), ("kept".into(), 6));
    let daemons =
        ["replicator", "updater"].map(|it| daemon(&cluster.nodes[0], Tier::Container, it));
    run_stock(cluster.swift_dir(), daemons);
    stock_expirer(cluster.swift_dir());
    assert_eq!(left(&cluster), ("kept".into(), 3));
}
