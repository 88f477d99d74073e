//! Two sides of a split make one container under two policies.

use spinetail_client::{Change, Client, Error, Extent};
use spinetail_protocol::{ObjectName, PolicyIndex};
use spinetail_runtime::block_on;

use super::*;
use crate::client::patient_client;
use crate::harness::{noise, now};

const LOSER: u32 = 0;
const WINNER: u32 = 1;

fn object(client: &Client, name: &str, policy: u32) -> spinetail_client::Object {
    client.object(ObjectName::new("a", "c", name).unwrap(), PolicyIndex(policy))
}

#[test]
fn uploads_and_deletions_under_the_losing_policy_are_moved() {
    let cluster = Cluster::start(3);
    for (replica, policy) in cluster.replicas("a/c").iter().zip([WINNER, LOSER, LOSER]) {
        cluster.request_to(replica, "PUT", "a/c").header(POLICY, policy).expect(201);
    }
    let client = patient_client(cluster.swift_dir());
    let deadline = now().as_secs() + 3600;
    let put = async |name, policy, body: Vec<u8>| {
        object(&client, name, policy).put_bytes(Change::default(), body).await.unwrap();
    };
    let posted_at = cluster
        .timestamp()
        .parse::<spinetail_protocol::Timestamp>()
        .unwrap()
        .plus(std::time::Duration::from_secs(100));
    block_on(async {
        put("moved", LOSER, noise(1_200_000)).await;
        let post = Change::at(posted_at)
            .with("X-Object-Meta-Kept", "sí")
            .with("X-Delete-At", deadline.to_string());
        object(&client, "moved", LOSER).post(post).await.unwrap();
        put("replaced", LOSER, "old".into()).await;
        put("replaced", WINNER, "new".into()).await;
        put("deleted", WINNER, "old".into()).await;
        object(&client, "deleted", LOSER).delete(Change::default()).await.unwrap_err();
    });
    run_everywhere(&cluster, "replicate");
    assert_eq!(headers(&cluster, "a/c", POLICY), ["1"; 3]);
    assert_eq!(run_everywhere(&cluster, "reconcile"), 3, "each entry is one node's");
    run_everywhere(&cluster, "replicate");
    assert_eq!(
        run_everywhere(&cluster, "reconcile"),
        0,
        "the move's own tombstones are not queued"
    );

    assert_eq!(listings(&cluster, "a/c"), ["moved replaced"; 3]);
    block_on(async {
        let get = async |name, policy| object(&client, name, policy).get(Extent::Whole).await;
        let moved = get("moved", WINNER).await.unwrap();
        let info = moved.info().clone();
        assert_eq!(
            (info.data_timestamp, info.deadline().unwrap().secs()),
            (posted_at.plus_offset(3), deadline)
        );
        assert_eq!(info.metadata.text("X-Object-Meta-Kept"), Some("sí"));
        assert!(moved.bytes().await.unwrap() == noise(1_200_000));
        assert_eq!(get("replaced", WINNER).await.unwrap().bytes().await.unwrap(), "new");
        for (name, policy) in [("moved", LOSER), ("replaced", LOSER), ("deleted", WINNER)] {
            assert!(matches!(get(name, policy).await, Err(Error::NotFound { .. })), "{name}");
        }
    });
}
