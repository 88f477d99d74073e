//! What clients see through the stock proxy.

use spinetail_protocol::Digest;
use spinetail_protocol::constraints::Tier;

use crate::harness::{CODED, Cluster, Node, REPLICATED, Software, noise, now, wait_until};

const SEGMENT: usize = 1 << 20;

#[test]
fn objects_and_their_ranges_come_back_whole() {
    let cluster = Cluster::start(3);
    let proxy = cluster.start_proxy();
    for policy in [REPLICATED, CODED] {
        proxy.create_container(policy);
        let name = format!("{policy}/naïve 名前?");
        for length in [0, 1, 4096, SEGMENT, 2 * SEGMENT + 1] {
            let body = noise(length);
            let stored = proxy.request("PUT", &name).body(&body).expect(201);
            assert_eq!(stored.header("Etag"), Some(Digest::of(&body).hex().as_str()));
            assert!(proxy.request("GET", &name).expect(200).body == body, "{policy} {length}");
        }
        let body = noise(2 * SEGMENT + 1);
        let ranged = |range| proxy.request("GET", &name).header("Range", format!("bytes={range}"));
        assert!(ranged("1048570-1100000").expect(206).body == body[1_048_570..=1_100_000]);
        assert_eq!(ranged("-3").expect(206).body, body[body.len() - 3..]);
        let parts = ranged("0-31,2000000-2000031").expect(206).body;
        for part in [&body[..32], &body[2_000_000..2_000_032]] {
            assert!(parts.windows(32).any(|window| window == part));
        }
        ranged("3000000-").expect(416);
        proxy.request("GET", &name).header("If-None-Match", Digest::of(&body)).expect(304);
        proxy.request("DELETE", &name).expect(204);
        proxy.request("GET", &name).expect(404);
    }
}

#[test]
fn listings_and_totals_follow_the_objects() {
    let cluster = Cluster::start(3);
    let proxy = cluster.start_proxy();
    for policy in [REPLICATED, CODED] {
        proxy.create_container(policy);
        for name in ["b/2", "a", "b/1", "gone", "é"] {
            proxy.request("PUT", &format!("{policy}/{name}")).body("12345").expect(201);
        }
        proxy.request("DELETE", &format!("{policy}/gone")).expect(204);
        proxy
            .request("POST", &format!("{policy}/a"))
            .header("Content-Type", "new/type")
            .expect(202);

        assert_eq!(proxy.listing(policy, ""), ["a", "b/1", "b/2", "é"]);
        assert_eq!(proxy.listing(policy, "delimiter=/&reverse=1"), ["é", "b/", "a"]);
        assert_eq!(proxy.listing(policy, "marker=a&limit=1"), ["b/1"]);
        let rows = proxy.request("GET", policy).query("format=json").expect(200).body;
        let row = &serde_json::from_slice::<serde_json::Value>(&rows).unwrap()[0];
        assert_eq!((&row["bytes"], &row["content_type"]), (&5.into(), &"new/type".into()));
        assert_eq!(row["hash"], Digest::of("12345").hex().as_str());
        proxy.request("DELETE", policy).expect(409);
    }
    proxy.request("PUT", CODED).header("X-Storage-Policy", REPLICATED).expect(409);

    cluster.nodes.iter().for_each(|node| assert_eq!(node.run("update"), 0));
    assert_eq!(proxy.listing("", ""), [CODED, REPLICATED]);
    let account = proxy.request("HEAD", "").expect(204);
    assert_eq!(account.header("X-Account-Object-Count"), Some("8"));
    assert_eq!(account.header("X-Account-Storage-Policy-Coded-Bytes-Used"), Some("20"));
}

#[test]
fn an_expired_object_leaves_reads_listings_and_counts_until_it_is_rescued() {
    let cluster = Cluster::start(3);
    let proxy = cluster.start_proxy();
    for policy in [REPLICATED, CODED] {
        proxy.create_container(policy);
        for (name, seconds) in [("later", 3600), ("soon", 2)] {
            let upload = proxy.request("PUT", &format!("{policy}/{name}")).body(name);
            upload.header("X-Delete-After", seconds).expect(201);
        }
    }
    let all_due = now().as_secs() + 2;
    wait_until("the deadlines pass", || now().as_secs() >= all_due);
    for policy in [REPLICATED, CODED] {
        let name = format!("{policy}/soon");
        proxy.request("GET", &name).expect(404);
        assert_eq!(proxy.listing(policy, ""), ["later"]);
        let container = proxy.request("HEAD", policy).expect(204);
        assert_eq!(container.header("X-Container-Bytes-Used"), Some("5"));

        proxy.request("POST", &name).header("X-Open-Expired", true).expect(202);
        assert_eq!(proxy.request("GET", &name).expect(200).text(), "soon");
        assert_eq!(proxy.listing(policy, ""), ["later", "soon"]);
    }
}

#[test]
fn objects_outlive_a_node_in_a_ring_shared_with_stock_swift() {
    let mut cluster = Cluster::stopped(3);
    cluster.nodes[0].software[Tier::Object as usize].1 = Software::Stock;
    cluster.nodes.iter_mut().for_each(Node::restart);
    let proxy = cluster.start_proxy();
    let body = noise(SEGMENT + 7);
    for policy in [REPLICATED, CODED] {
        proxy.create_container(policy);
        proxy.request("PUT", &format!("{policy}/o")).body(&body).expect(201);
    }
    // Of the four fragments that remain, two are stock Swift's, and all are needed.
    cluster.nodes[1].kill();
    for policy in [REPLICATED, CODED] {
        assert!(proxy.request("GET", &format!("{policy}/o")).expect(200).body == body);
        assert_eq!(proxy.listing(policy, ""), ["o"]);
    }
}
