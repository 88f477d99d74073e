//! A node takes over a stock node's disks, and gives them back, with no copying.

use spinetail_protocol::constraints::Tier;

use crate::harness::{CODED, Cluster, REPLICATED, Request, Software, noise};

fn hand_over(writer: Software, reader: Software) {
    let mut cluster = Cluster::stopped(1);
    cluster.nodes[0].software[Tier::Object as usize].1 = writer;
    cluster.nodes[0].restart();
    let proxy = cluster.start_proxy();
    let body = noise(1_100_000);
    for policy in [REPLICATED, CODED] {
        proxy.create_container(policy);
        let kept = format!("{policy}/naïve 名前");
        let deleted = format!("{policy}/deleted");
        proxy.request("PUT", &kept).header("X-Object-Meta-Old", "1").body(&body).expect(201);
        let post = proxy.request("POST", &kept).header("X-Object-Meta-Word", "café");
        post.header("Content-Type", "new/type").expect(202);
        proxy.request("PUT", &deleted).body("x").expect(201);
        proxy.request("DELETE", &deleted).expect(204);
    }
    let hashes = suffix_hashes(&cluster);

    cluster.nodes[0].software[Tier::Object as usize].1 = reader;
    cluster.nodes[0].restart();
    for policy in [REPLICATED, CODED] {
        let reply = proxy.request("GET", &format!("{policy}/naïve 名前")).expect(200);
        assert!(reply.body == body, "{policy}");
        let headers = ["X-Object-Meta-Word", "X-Object-Meta-Old", "Content-Type"];
        assert_eq!(headers.map(|name| reply.header(name)), [Some("café"), None, Some("new/type")]);
        proxy.request("GET", &format!("{policy}/deleted")).expect(404);
    }
    assert_eq!(suffix_hashes(&cluster), hashes, "from the writer's hashes.pkl");
    let cached = ["objects", "objects-1"].map(|policy| cluster.nodes[0].files(policy)).concat();
    for file in cached.iter().filter(|file| file.ends_with("hashes.pkl")) {
        std::fs::remove_file(file).unwrap();
    }
    assert_eq!(suffix_hashes(&cluster), hashes, "from the files themselves");
    assert!(cluster.nodes[0].files("quarantined").is_empty());
}

/// The digests in all of the node's REPLICATE replies, whose pickles may differ in all else.
fn suffix_hashes(cluster: &Cluster) -> Vec<Vec<u8>> {
    let mut hashes = Vec::new();
    for (device, partition) in (0..6).flat_map(|device| (0..4).map(move |part| (device, part))) {
        let target = format!("/d{device}/{partition}");
        let request = Request::new(cluster.nodes[0].address(Tier::Object), "REPLICATE", &target);
        for policy in [0, 1] {
            let pickle =
                request.clone().header("X-Backend-Storage-Policy-Index", policy).expect(200);
            let runs = pickle.body.split(|byte| !byte.is_ascii_hexdigit());
            hashes.extend(runs.filter_map(|run| Some(run.get(..32)?.to_vec())));
        }
    }
    hashes.sort();
    hashes.dedup();
    assert!(hashes.len() >= 4);
    hashes
}

#[test]
fn spinetail_reads_what_stock_swift_wrote() {
    hand_over(Software::Stock, Software::Spinetail);
}

#[test]
fn stock_swift_reads_what_spinetail_wrote() {
    hand_over(Software::Spinetail, Software::Stock);
}
