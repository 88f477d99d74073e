//! What background jobs ask of the client.

use std::fs;

use spinetail_client::{Change, Reply};
use spinetail_protocol::{Deadline, Timestamp};
use spinetail_runtime::{block_on, clock};

use super::relay::{DOWN, RelayedNode};
use super::*;
use crate::harness::noise;

fn is_success(reply: &Reply) -> bool {
    reply.status.is_success()
}

#[test]
fn a_copy_between_policies_keeps_metadata_deadline_and_chosen_timestamp() {
    let node = RelayedNode::start();
    let client = patient_client(node.swift_dir());
    let body = noise(SEGMENT + 3);
    block_on(async {
        let mut source = object(&client, REPLICATED, "first");
        let change = Change::default()
            .with("Content-Type", "image/png")
            .with("X-Object-Sysmeta-Key", "value")
            .with("X-Delete-After", "1000");
        source.put_bytes(change, body.clone()).await.unwrap();
        let original = source.head().await.unwrap().0;
        assert_eq!(original.deadline().unwrap().secs(), original.data_timestamp.secs() + 1000);
        assert_eq!(original.metadata.len(), 3, "{:?}", original.metadata);
        for policy in [CODED, REPLICATED] {
            let copy = object(&client, policy, "copy");
            let at = original.data_timestamp.plus_offset(2);
            copy.copy_from(source.get(Extent::Whole).await.unwrap(), Change::at(at)).await.unwrap();
            let info = copy.head().await.unwrap().0;
            assert_eq!((&info.metadata, info.data_timestamp), (&original.metadata, at));
            assert_holds(&copy, &body).await;
            source = copy;
        }
    });
}

#[test]
fn a_repeated_put_fills_the_gaps_and_reports_a_conflict() {
    let node = RelayedNode::start();
    block_on(async {
        for policy in POLICIES {
            let change = Change::at(clock::now());
            let first = object(&node.client(policy, "o", &[(0, DOWN)]), policy, "o");
            first.put_bytes(change.clone(), "data").await.unwrap();
            let again =
                object(&node.client(policy, "o", &[]).awaiting_every_primary(), policy, "o");
            let repeated = again.put_bytes(change, "data").await;
            assert!(matches!(repeated, Err(Error::Conflict(_))), "{repeated:?}");
            assert!(again.head().await.unwrap().1.every_primary(is_success));

            let late = again.delete(Change::at(Timestamp::from_secs(1))).await;
            assert!(matches!(late, Err(Error::Conflict(_))));
            let exclusive = again.put_bytes(Change::default().with("If-None-Match", "*"), "").await;
            assert!(matches!(exclusive, Err(Error::Refused { status, .. }) if status.0 == 412));
        }
    });
}

#[test]
fn a_delete_tells_whether_every_primary_confirmed() {
    let node = RelayedNode::start();
    block_on(async {
        let with = |faults| {
            object(&node.client(REPLICATED, "o", faults).awaiting_every_primary(), REPLICATED, "o")
        };
        let confirms = |reply: &Reply| matches!(reply.status.0, 204 | 404);
        with(&[]).put_bytes(Change::default(), "data").await.unwrap();
        let partial = with(&[(2, DOWN)]).delete(Change::default()).await.unwrap();
        assert!(!partial.every_primary(confirms));
        assert!(with(&[]).delete(Change::default()).await.unwrap().every_primary(confirms));
        let gone = with(&[]).delete(Change::default()).await.unwrap_err();
        assert!(
            matches!(&gone, Error::NotFound { replies, .. } if replies.every_primary(confirms))
        );
    });
}

#[test]
fn the_replication_network_and_extra_headers_reach_an_expired_object() {
    let node = RelayedNode::start();
    node.set_all(DOWN);
    let client = patient_client(node.swift_dir()).on_replication_network();
    block_on(async {
        let change = Change::at(Timestamp::from_secs(clock::now().secs() - 10));
        let expired = object(&client, CODED, "o");
        let change = change.with("X-Delete-After", "1");
        let stored = expired.put_bytes(change, "data").await.unwrap();
        assert!(matches!(expired.head().await, Err(Error::NotFound { .. })));
        let opened = object(&client.with_header("X-Backend-Replication", "true"), CODED, "o");
        assert_holds(&opened, b"data").await;
        let deadline = Deadline::from_secs(stored.timestamp.secs() + 1);
        assert_eq!(opened.head().await.unwrap().0.deadline(), Some(deadline));
    });
}

#[test]
fn an_upload_is_linked_into_its_next_partition() {
    let node = RelayedNode::start();
    let ring = node.swift_dir().join("object.ring.gz");
    let script = "import sys; from swift.common.ring import RingData as R; r = R.load(sys.argv[1]); \
                  r.next_part_power = 5; r.save(sys.argv[1])";
    let mut python = std::process::Command::new(crate::harness::stock_python());
    assert!(python.args(["-Wignore", "-c", script]).arg(&ring).status().unwrap().success());
    let client = patient_client(node.swift_dir());
    block_on(object(&client, REPLICATED, "o").put_bytes(Change::default(), "data")).unwrap();
    let files = node.cluster.nodes[0].data_files();
    assert_eq!(files.iter().filter(|file| fs::read(file).unwrap() == b"data").count(), 6);
}
