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

#[test]
fn both_sets_of_two_leaders_are_cleaved() {
    let cluster = container_nodes();
    let expected = opted_in(&cluster, 8);
    let at = cluster.timestamp();
    let range = |name: &str, lower: &str, upper: &str, state: u8| {
        json!({"name": name, "lower": lower, "upper": upper, "state": state, "epoch": at,
            "timestamp": at, "meta_timestamp": at, "state_timestamp": at, "deleted": 0,
            "object_count": 0, "bytes_used": 0})
    };
    let both_sets = json!([
        range(ROOT, "", "", 60),
        range(".shards_a/c-0", "", "é02", 10),
        range(".shards_a/c-1", "é02", "", 10),
        range(".shards_a/c-2", "", "é05", 10),
        range(".shards_a/c-3", "é05", "", 10),
    ]);
    let put = cluster.request("PUT", ROOT).header(RECORD_TYPE, "shard");
    put.body(both_sets.to_string()).expect(202);
    for _ in 0..2 {
        assert_eq!(cluster.nodes[node_at(&cluster, ROOT, 0)].run("shard"), 1);
    }
    assert_eq!(Vec::from_iter(ranges(&cluster).iter().map(|it| it["state"].clone())), [40; 4]);
    assert_listed(&cluster, &expected);
}

#[test]
fn shards_count_the_objects_of_a_root_that_was_made_again_under_another_policy() {
    let cluster = container_nodes();
    let first_names = opted_in(&cluster, 10);
    settle(&cluster, &first_names, 2);
    update(&cluster, &cluster.replicas(ROOT), ROOT, &first_names, 1);
    run_until(&cluster, shard, || is_settled(&cluster, &Names::new(), 2));
    let under_policy = |replica: &Replica, method: &str, name: &str| {
        cluster.request_to(replica, method, name).header("X-Backend-Storage-Policy-Index", 1)
    };
    for replica in cluster.replicas(ROOT) {
        cluster.request_to(&replica, "DELETE", ROOT).expect(204);
        under_policy(&replica, "PUT", ROOT).expect(201);
        let row = under_policy(&replica, "PUT", "a/c/new").header("X-Size", 3);
        row.header("X-Content-Type", "a/b").header("X-Etag", "e").expect(201);
    }
    run_until(&cluster, shard, || {
        cluster.replicas(ROOT).iter().all(|replica| rows(&cluster, replica, ROOT).is_empty())
            && root_headers(&cluster, "X-Container-Object-Count") == ["1"; 3]
    });
}

#[test]
fn news_of_a_purge_from_before_the_root_was_made_retires_no_shard() {
    let cluster = container_nodes();
    let purged_at = cluster.timestamp();
    let expected = opted_in(&cluster, 10);
    settle(&cluster, &expected, 2);
    let retire = json!({"spinetail": 1, "call": {"retire": {"at": purged_at, "policy": 0}}});
    for replica in cluster.replicas(ROOT) {
        cluster.request_to(&replica, "CALL", ROOT).body(retire.to_string()).expect(200);
    }
    cluster.nodes.iter().for_each(shard);
    assert!(is_settled(&cluster, &expected, 2));
    assert_listed(&cluster, &expected);
}
