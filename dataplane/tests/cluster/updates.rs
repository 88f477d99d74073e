//! Container updates that fail at first are kept on disk, in Swift's format, until they arrive.

use spinetail_protocol::constraints::Tier;

use crate::harness::{Cluster, Request, Software};

fn with_container_update(cluster: &Cluster, request: Request) -> Request {
    request.updating(&cluster.replicas("a/c")[0])
}

/// A stopped node that listed `old`, then deleted it and stored `né` without a container server.
fn node_with_pendings(writer: Software) -> Cluster {
    let mut cluster = Cluster::start(1);
    cluster.create("a");
    cluster.create("a/c");
    with_container_update(&cluster, cluster.upload("a/c/old", "1")).expect(201);
    assert_eq!(cluster.request("GET", "a/c").expect(200).text(), "old\n");

    cluster.nodes[0].serve_objects_with(writer);
    with_container_update(&cluster, cluster.request("DELETE", "a/c/old")).expect(204);
    with_container_update(&cluster, cluster.upload("a/c/né", "123")).expect(201);
    cluster.nodes[0].kill();
    assert_eq!(cluster.nodes[0].files("async_pending").len(), 2);
    cluster
}

fn start_all_servers(cluster: &mut Cluster) {
    cluster.nodes[0].software = Tier::ALL.map(|tier| (tier, Software::Spinetail)).into();
    cluster.nodes[0].restart();
}

fn assert_delivered(cluster: &Cluster) {
    for replica in cluster.replicas("a/c") {
        let listing = cluster.request_to(&replica, "GET", "a/c").expect(200);
        assert_eq!((listing.text(), listing.header("X-Container-Bytes-Used")), ("né\n", Some("3")));
    }
    assert!(cluster.nodes[0].files("async_pending").is_empty());
}

#[test]
fn our_pendings_and_stock_swifts_stay_until_they_are_delivered() {
    for writer in [Software::Spinetail, Software::Stock] {
        let mut cluster = node_with_pendings(writer);
        cluster.nodes[0].serve_objects_with(Software::Spinetail);
        assert_eq!(cluster.nodes[0].run("update"), 1);
        assert_eq!(cluster.nodes[0].files("async_pending").len(), 2);

        start_all_servers(&mut cluster);
        assert_eq!(cluster.nodes[0].run("update"), 0);
        assert_delivered(&cluster);
    }
}

#[test]
fn the_stock_updater_delivers_our_pendings() {
    let mut cluster = node_with_pendings(Software::Spinetail);
    start_all_servers(&mut cluster);
    cluster.nodes[0].run_stock(Tier::Object, "obj.updater");
    assert_delivered(&cluster);
}

#[test]
fn a_delete_that_finds_a_tombstone_still_tells_the_container() {
    let cluster = Cluster::start(1);
    cluster.create("a");
    cluster.create("a/c");
    with_container_update(&cluster, cluster.upload("a/c/o", "1")).expect(201);
    let deleted = cluster.timestamp();
    let delete = || cluster.request("DELETE", "a/c/o").header("X-Timestamp", &deleted);
    // As if the node had died between the tombstone and the update.
    delete().expect(204);
    cluster.request("GET", "a/c").expect(200);
    with_container_update(&cluster, delete()).expect(404);
    cluster.request("GET", "a/c").expect(204);
}
