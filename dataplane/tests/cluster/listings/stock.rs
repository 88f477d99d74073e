//! Stock container and account servers as peers.

use super::*;
use crate::harness::{Software, now};

/// Two nodes of ours, and the stock node that shares their rings.
pub(super) fn mixed_nodes() -> (Cluster, Node) {
    let mut cluster = Cluster::stopped(3);
    for (number, node) in cluster.nodes.iter_mut().enumerate() {
        let software = if number == 0 { Software::Stock } else { Software::Spinetail };
        node.software = vec![(Tier::Account, software), (Tier::Container, software)];
        node.restart();
    }
    let stock = cluster.nodes.remove(0);
    (cluster, stock)
}

#[test]
fn a_deleted_account_is_deleted_on_the_stock_replica_that_we_fill() {
    let (cluster, stock) = mixed_nodes();
    let replicas = cluster.replicas("a");
    let ours = replicas.iter().find(|it| it.server != stock.address(Tier::Account)).unwrap();
    cluster.request_to(ours, "PUT", "a").expect(201);
    report(&cluster, ours, "a/c", 1);
    cluster.request_to(ours, "DELETE", "a").expect(204);
    run_everywhere(&cluster, "replicate");
    assert_eq!(headers(&cluster, "a", "X-Account-Status"), ["Deleted"; 3]);
}

#[test]
fn we_fill_a_stock_replica_and_its_replicator_updates_ours() {
    let (cluster, stock) = mixed_nodes();
    let is_stock = |it: &Replica| Tier::ALL.iter().any(|&tier| stock.address(tier) == it.server);
    let pick = |name, of_stock| {
        cluster.replicas(name).into_iter().find(|it| is_stock(it) == of_stock).unwrap()
    };
    for name in ["a", "a/c"] {
        let request = cluster.request_to(&pick(name, false), "PUT", name);
        request
            .header("X-Account-Meta-Word", "café")
            .header("X-Container-Meta-Word", "café")
            .expect(201);
    }
    let ours = pick("a/c", false);
    row(&cluster, &ours, "né").header(EXPIRE_AT, now().as_secs() + 3600).expect(201);
    let posted = row(&cluster, &ours, "posted").header("X-Content-Type", "a/b;swift_bytes=99");
    posted.header("X-Meta-Timestamp", cluster.timestamp()).expect(201);
    for job in ["replicate", "update", "replicate"] {
        run_everywhere(&cluster, job);
    }
    assert_eq!(listings(&cluster, "a/c"), ["né posted"; 3]);
    assert_eq!(headers(&cluster, "a", "X-Account-Meta-Word"), ["café"; 3]);

    row(&cluster, &pick("a/c", true), "theirs").expect(201);
    report(&cluster, &pick("a", true), "a/d", 1);
    stock.run_stock(Tier::Container, "container.replicator");
    stock.run_stock(Tier::Account, "account.replicator");
    assert_eq!(listings(&cluster, "a"), ["c d"; 3]);
    let json = |replica: &Replica| {
        let listing = cluster.request_to(replica, "GET", "a/c").query("format=json").expect(200);
        serde_json::from_slice::<Vec<serde_json::Value>>(&listing.body).unwrap()
    };
    assert_eq!((json(&ours).len(), json(&ours)), (3, json(&pick("a/c", true))));
    assert_eq!(run_everywhere(&cluster, "replicate"), 0, "the hashes agree");
}
