//! Splitting and joining in a healthy cluster.

use super::*;
use crate::harness::spinetail;

#[test]
fn a_container_is_split_and_joined_again_and_no_listing_is_short() {
    let mut cluster = container_nodes();
    let mut expected = opted_in(&cluster, 15);
    settle(&cluster, &expected, 3);
    let uppers: Vec<_> = ranges(&cluster).iter().map(|range| text(range, "upper")).collect();
    assert_eq!(uppers, ["é04", "é09", ""]);

    let parent = text(&ranges(&cluster)[1], "name");
    let more: Names = (0..5).map(|number| format!("é06/{number}")).collect();
    update(&cluster, &cluster.replicas(&parent), &parent, &more, 0);
    expected.extend(more);
    settle(&cluster, &expected, 4);

    // A proxy may name the parent, or the root, for another hour.
    for (container, name) in [(&*parent, "é07"), (ROOT, "é12")] {
        let gone = Names::from([expected.take(name).unwrap()]);
        update(&cluster, &cluster.replicas(container)[..1], container, &gone, 1);
    }
    run_until(&cluster, shard, || is_settled(&cluster, &expected, 4));

    for node in &mut cluster.nodes {
        node.options = options(1000);
        node.restart();
    }
    run_until(&cluster, shard, || {
        assert_listed(&cluster, &expected);
        root_states(&cluster) == ["collapsed"; 3]
    });
    assert!(cluster.replicas(ROOT).iter().all(|it| rows(&cluster, it, ROOT) == expected));
}

#[test]
fn the_leader_alone_copies_rows_that_all_replicas_have_and_shows_its_progress() {
    let cluster = container_nodes();
    let mut expected = opted_in(&cluster, 15);
    cluster.nodes.iter().for_each(|node| assert_eq!(node.run("replicate"), 0));
    let [leader, follower] = [0, 1].map(|at| &cluster.nodes[node_at(&cluster, ROOT, at)]);
    shard(follower);
    assert_eq!(recon(follower)["sharding_candidates"]["top"][0]["object_count"], 15);

    shard(leader);
    let progress = &recon(leader)["sharding_in_progress"]["all"][0];
    assert_eq!([&progress["cleaved"], &progress["created"]], [2, 1]);
    let status = spinetail().arg("status").arg(leader.conf(Tier::Container)).output().unwrap();
    assert!(String::from_utf8(status.stdout).unwrap().contains("sharding: 2 of 3 ranges copied"));

    // One is behind the leader's cursor, and only the leader has it.
    let late = Names::from(["é00/late".into(), "é13/late".into()]);
    update(&cluster, &cluster.replicas(ROOT)[..1], ROOT, &late, 0);
    expected.extend(late);
    shard(leader);
    settle(&cluster, &expected, 3);
    let cleaved_rows = |node: &Node| -> u64 {
        let page = Request::new(node.address(Tier::Container), "GET", "/metrics").expect(200);
        let samples =
            page.text().lines().filter(|it| it.starts_with("spinetail_cleaved_rows_total"));
        samples.map(|sample| sample.rsplit(' ').next().unwrap().parse::<u64>().unwrap()).sum()
    };
    assert_eq!([cleaved_rows(leader), cleaved_rows(follower)], [17, 0]);
}
