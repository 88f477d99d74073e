//! Replicas that are behind or away, and ranges that are wrong.

use super::*;

#[test]
fn rows_that_the_leader_lacks_are_listed_as_soon_as_it_has_cleaved() {
    let cluster = container_nodes();
    let mut expected = opted_in(&cluster, 10);
    let missed = Names::from(["é00/missed".into()]);
    update(&cluster, &cluster.replicas(ROOT)[1..], ROOT, &missed, 0);
    expected.extend(missed);
    shard(&cluster.nodes[node_at(&cluster, ROOT, 0)]);
    assert_eq!(ranges(&cluster)[0]["state"], 30);
    assert_listed(&cluster, &expected);
}

#[test]
fn a_node_that_missed_the_end_of_a_cleave_makes_no_listing_short() {
    let mut cluster = container_nodes();
    let expected = opted_in(&cluster, 15);
    let [leader, second, absent] = [0, 1, 2].map(|position| node_at(&cluster, ROOT, position));
    shard(&cluster.nodes[leader]);
    // It has the last shard without its rows, and a root that sends listings of those to its peers.
    cluster.nodes[absent].kill();
    cluster.nodes[second].kill();
    assert_eq!(cluster.nodes[leader].run("shard"), 1);
    assert_eq!(rows(&cluster, &cluster.replicas(ROOT)[0], ROOT), expected);

    cluster.nodes[second].restart();
    shard(&cluster.nodes[leader]);
    cluster.nodes[absent].restart();
    assert_eq!(root_states(&cluster)[0], "sharded");
    assert_listed(&cluster, &expected);
    settle(&cluster, &expected, 3);
}

#[test]
fn overlaps_and_gaps_are_reported_and_lose_no_row() {
    let cluster = container_nodes();
    let expected = opted_in(&cluster, 10);
    settle(&cluster, &expected, 2);
    let put = |ranges: &[&Value]| {
        for replica in cluster.replicas(ROOT) {
            let put = cluster.request_to(&replica, "PUT", ROOT).header(RECORD_TYPE, "shard");
            put.body(json!(ranges).to_string()).expect(202);
        }
    };
    let changed = |range: &Value, field: &str, value: Value| {
        let mut range = range.clone();
        range["timestamp"] = cluster.timestamp().into();
        range[field] = value;
        range
    };
    let leader = &cluster.nodes[node_at(&cluster, ROOT, 0)];
    let assert_reported = || {
        assert_eq!(leader.run("shard"), 1);
        assert_eq!(recon(leader)["audit_root"]["failure"], 1);
    };
    let shards = ranges(&cluster);
    put(&[&changed(&shards[0], "upper", "é06".into())]);
    assert_reported();
    assert_listed(&cluster, &expected);

    put(&[&changed(&shards[0], "upper", "é02".into())]);
    let stray = Names::from(["é03/stray".into()]);
    update(&cluster, &cluster.replicas(ROOT), ROOT, &stray, 0);
    assert_reported();
    assert_eq!(rows(&cluster, &cluster.replicas(ROOT)[0], ROOT), stray);

    put(&[&changed(&shards[0], "upper", "é04".into())]);
    run_until(&cluster, shard, || is_settled(&cluster, &(&expected | &stray), 2));
}
