//! The stock proxy reads what we write, and the reverse.

use spinetail_client::{Change, Extent};
use spinetail_protocol::Digest;
use spinetail_protocol::constraints::Tier;
use spinetail_runtime::block_on;

use super::*;
use crate::harness::{Cluster, Software, noise, now};

const SIZES: [usize; 7] = [0, 1, 4097, SEGMENT - 1, SEGMENT, SEGMENT + 1, 2 * SEGMENT + 7];

#[test]
fn both_read_what_the_other_wrote_even_with_a_node_down() {
    let mut cluster = Cluster::stopped(3);
    cluster.nodes[0].software[Tier::Object as usize].1 = Software::Stock;
    cluster.nodes.iter_mut().for_each(|node| node.restart());
    let proxy = cluster.start_proxy();
    let client = patient_client(cluster.swift_dir());
    let cases = || POLICIES.into_iter().flat_map(|policy| SIZES.map(|size| (policy, size)));
    block_on(async {
        create_containers(&client).await;
        for (policy, size) in cases() {
            let ours = object(&client, policy, &format!("ours é?{size}"));
            let change = Change::default().with("X-Object-Meta-Colour", "grün");
            let stored = ours.put_bytes(change, noise(size)).await.unwrap();
            assert!(stored.replies.every_primary(|reply| reply.status.0 == 201), "{stored:?}");
            proxy.request("PUT", &format!("{policy}/theirs {size}")).body(noise(size)).expect(201);
        }
        for policy in POLICIES {
            let listing = proxy.request("GET", policy).query("format=json&prefix=ours").expect(200);
            let rows: Vec<serde_json::Value> = serde_json::from_slice(&listing.body).unwrap();
            assert_eq!(rows.len(), SIZES.len());
            for row in rows {
                let size = row["bytes"].as_u64().unwrap() as usize;
                assert_eq!(row["name"], format!("ours é?{size}"));
                assert_eq!(row["hash"], Digest::of(noise(size)).to_string());
            }
        }
        for down in [false, true] {
            if down {
                cluster.nodes[1].kill();
            }
            for (policy, size) in cases() {
                let ours = proxy.request("GET", &format!("{policy}/ours é?{size}")).expect(200);
                assert!(ours.body == noise(size), "{policy} {size}");
                assert_eq!(ours.header("Etag"), Some(&*Digest::of(&ours.body).hex()));
                assert_eq!(ours.header("X-Object-Meta-Colour"), Some("grün"));
                let theirs = object(&client, policy, &format!("theirs {size}"));
                assert_holds(&theirs, &noise(size)).await;
                let tail = read(&theirs, Extent::Last(9)).await.unwrap();
                assert_eq!(tail, noise(size)[size.saturating_sub(9)..]);
            }
        }
        let degraded = object(&client, REPLICATED, "degraded");
        degraded.put_bytes(Change::default(), "by a handoff").await.unwrap();
        let reply = proxy.request("GET", "replicated/degraded").expect(200);
        assert_eq!(reply.text(), "by a handoff");
    });
}

#[test]
fn stock_object_servers_queue_the_deadlines_that_we_send() {
    let mut cluster = Cluster::stopped(1);
    cluster.nodes[0].software[Tier::Object as usize].1 = Software::Stock;
    cluster.nodes[0].restart();
    let client = patient_client(cluster.swift_dir());
    let deadline = now().as_secs() + 3600;
    block_on(async {
        create_containers(&client).await;
        let change = Change::default().with("X-Delete-At", deadline.to_string());
        object(&client, CODED, "brief").put_bytes(change, "data").await.unwrap();
        let mut queued = Vec::new();
        for shard in 0..100 {
            let name = (deadline / 86_400 * 86_400 - shard).to_string();
            let queue = client.container(".expiring_objects", &name).unwrap();
            let page = queue.list(Default::default()).unwrap().next_page().await;
            queued.extend(page.into_iter().flatten().flatten().map(|row| row.name().to_owned()));
        }
        assert_eq!(queued, [format!("{deadline}-AUTH_test/coded/brief")]);
    });
}
