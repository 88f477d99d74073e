//! Whole databases from stock replicators, and deleted accounts on stock replicas.

use spinetail_ring::SwiftConf;

use super::*;
use crate::harness::Replica;

/// The first node is stock.
fn mixed_nodes() -> (Cluster, Rsync) {
    let mut cluster = Cluster::stopped(3);
    let rsync = Rsync::start(&mut cluster);
    for (number, node) in cluster.nodes.iter_mut().enumerate() {
        serve(node, &LISTINGS, if number == 0 { Software::Stock } else { Software::Spinetail });
    }
    (cluster, rsync)
}

fn replica(cluster: &Cluster, name: &str, is_stock: bool) -> Replica {
    let on_stock =
        |it: &Replica| LISTINGS.iter().any(|&tier| cluster.nodes[0].address(tier) == it.server);
    cluster.replicas(name).into_iter().find(|it| on_stock(it) == is_stock).unwrap()
}

fn report(cluster: &Cluster, replica: &Replica) {
    let put =
        cluster.request_to(replica, "PUT", "a/c").header("X-Put-Timestamp", cluster.timestamp());
    put.header("X-Delete-Timestamp", 0)
        .header("X-Object-Count", 1)
        .header("X-Bytes-Used", 3)
        .expect(201);
}

#[test]
fn a_stock_replicator_creates_our_replicas_by_rsync() {
    let (cluster, _rsync) = mixed_nodes();
    let [account, container] = ["a", "a/c"].map(|name| replica(&cluster, name, true));
    cluster.request_to(&account, "PUT", "a").expect(201);
    report(&cluster, &account);
    cluster
        .request_to(&container, "PUT", "a/c")
        .header("X-Container-Meta-Word", "café")
        .expect(201);
    row(cluster.request_to(&container, "PUT", "a/c/né")).expect(201);
    let pass = || {
        run_stock(
            cluster.swift_dir(),
            LISTINGS.map(|it| daemon(&cluster.nodes[0], it, "replicator")),
        )
    };
    assert_eq!(pass().matches("rsync:2").count(), 2);
    for replica in cluster.replicas("a/c") {
        let reply = cluster.request_to(&replica, "GET", "a/c").expect(200);
        assert_eq!((reply.text(), reply.header("X-Container-Meta-Word")), ("né\n", Some("café")));
    }
    for replica in cluster.replicas("a") {
        assert_eq!(cluster.request_to(&replica, "GET", "a").expect(200).text(), "c\n");
    }
    assert_eq!(pass().matches("no_change:2").count(), 2);
    for node in &cluster.nodes[1..] {
        assert!(node.files("tmp").is_empty());
        assert_eq!(node.run("replicate"), 0);
        assert_mentions(&node.last_run("replicate"), &[" 0 done"]);
    }
}

#[test]
fn a_database_is_merged_into_the_listing_that_it_names_and_no_other() {
    let (mut cluster, device) = idle_node();
    let source = cluster.swift_dir().join("source");
    let salt = SwiftConf::load(cluster.swift_dir()).unwrap().salt;
    databases(&cluster, "ancient", &source);
    serve(&mut cluster.nodes[0], &LISTINGS, Software::Spinetail);
    fs::create_dir_all(device.join("tmp")).unwrap();
    let send = |name: &str, to: &str, file_name: &str| {
        let hash = salt.hash(&[name]);
        let database = source.join(format!("containers/0/{}/{hash}/{hash}.db", hash.suffix()));
        fs::copy(database, device.join("tmp/id")).unwrap();
        let target = format!("/d0/0/{}", salt.hash(&[to]));
        let request = Request::new(cluster.nodes[0].address(Tier::Container), "REPLICATE", &target);
        request.body(format!(r#"["rsync_then_merge", "{file_name}", "{hash}.db"]"#)).send().status
    };
    on_device(&cluster, "d0", "PUT", "old/c").expect(201);
    row(on_device(&cluster, "d0", "PUT", "old/c/ours")).expect(201);
    assert_eq!(send("old/c", "old/other", "id"), 400);
    assert_eq!(send("old/c", "old/c", "../tmp/id"), 400);
    assert_eq!(send("old/c", "old/c", "missing"), 404);
    assert_eq!(send("old/c", "old/c", "id"), 204);
    assert_eq!(on_device(&cluster, "d0", "GET", "old/c").expect(200).text(), "o00000\nours\n");
    on_device(&cluster, "d0", "HEAD", "old/other").expect(404);
}

#[test]
fn a_stock_account_that_missed_its_delete_gets_another() {
    let (cluster, _rsync) = mixed_nodes();
    cluster.create("a");
    cluster.replicas("a").iter().for_each(|replica| report(&cluster, replica));
    cluster.request_to(&replica(&cluster, "a", false), "DELETE", "a").expect(204);
    let stock = replica(&cluster, "a", true);
    let status = || cluster.request_to(&stock, "HEAD", "a").send().status;
    run_stock(cluster.swift_dir(), [daemon(&cluster.nodes[0], Tier::Account, "replicator")]);
    assert_eq!(status(), 204);
    for _ in 0..2 {
        cluster.nodes[1..].iter().for_each(|node| assert_eq!(node.run("replicate"), 0));
        assert_eq!(status(), 404);
    }
}
