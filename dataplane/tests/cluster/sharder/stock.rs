//! A stock sharder on the same container.

use std::fs;

use super::*;
use crate::harness::Software;

const INTERNAL_CLIENT: &str = "[pipeline:main]\npipeline = catch_errors proxy-server\n\
    [app:proxy-server]\nuse = egg:swift#proxy\naccount_autocreate = true\nnode_timeout = 30\n\
    conn_timeout = 30\n[filter:catch_errors]\nuse = egg:swift#catch_errors\n";

#[test]
fn a_stock_sharder_begins_and_ours_finish_beside_it() {
    let mut cluster = Cluster::stopped(3);
    let stock = node_at(&cluster, ROOT, 0);
    let swift_dir = cluster.swift_dir().to_owned();
    let client_conf = swift_dir.join("internal-client.conf");
    let defaults = format!("[DEFAULT]\nswift_dir = {}\n", swift_dir.display());
    fs::write(&client_conf, defaults + INTERNAL_CLIENT).unwrap();
    for (number, node) in cluster.nodes.iter_mut().enumerate() {
        let software = if number == stock { Software::Stock } else { Software::Spinetail };
        node.software = vec![(Tier::Container, software), (Tier::Account, Software::Spinetail)];
        node.options =
            format!("{}\ninternal_client_conf_path = {}", options(10), client_conf.display());
        node.restart();
    }
    let stock_node = &cluster.nodes[stock];
    cluster.create("a");
    let mut expected = opted_in(&cluster, 15);
    let only_ours = Names::from(["é01/ours".into()]);
    update(&cluster, &cluster.replicas(ROOT)[1..], ROOT, &only_ours, 0);
    expected.extend(only_ours);

    stock_node.run_stock(Tier::Container, "container.sharder");
    for position in [1, 1, 2, 2] {
        shard(&cluster.nodes[node_at(&cluster, ROOT, position)]);
    }
    assert_eq!(root_states(&cluster), ["sharding", "sharded", "sharded"]);
    assert_listed(&cluster, &expected);
    let pass = |node: &Node| match std::ptr::eq(node, stock_node) {
        true => node.run_stock(Tier::Container, "container.sharder"),
        false => shard(node),
    };
    run_until(&cluster, pass, || is_settled(&cluster, &expected, 3));
    assert_listed(&cluster, &expected);
}
