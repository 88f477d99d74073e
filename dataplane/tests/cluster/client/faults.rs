//! Servers that are down, stale, stalled or wrong.

use std::io;

use bytes::Bytes;
use futures::{TryStreamExt, stream};
use spinetail_client::{Change, Freshness};
use spinetail_runtime::block_on;

use super::relay::{DOWN, Fault, RelayedNode};
use super::*;
use crate::harness::noise;

const LARGE: usize = 3 * SEGMENT + 5;
/// Inside the second span of a replica, and the third fragment of an archive.
const MIDWAY: usize = 600_000;
const SHORT_TIMEOUT: Duration = Duration::from_millis(200);

/// The object `o`, through a new client.
fn object_with_faults(node: &RelayedNode, policy: &str, faults: &[(usize, Fault)]) -> Object {
    object(&node.client(policy, "o", faults), policy, "o")
}

async fn store(object: Object, body: impl Into<Bytes>) {
    object.put_bytes(Change::default(), body).await.unwrap();
}

#[test]
fn ranges_are_right_around_every_boundary() {
    let node = RelayedNode::start();
    let body = noise(LARGE);
    block_on(async {
        for policy in POLICIES {
            store(object_with_faults(&node, policy, &[]), body.clone()).await;
            let object = object_with_faults(&node, policy, &[(0, DOWN)]);
            let edges = [0, 1, SEGMENT - 1, SEGMENT, SEGMENT + 1, LARGE - 1, LARGE + 9];
            for (start, end) in edges.iter().flat_map(|&start| edges.map(|end| (start, end))) {
                match read(&object, Extent::Range(start as u64..end as u64)).await {
                    Ok(bytes) => assert!(bytes == body[start..end.clamp(start, LARGE)]),
                    Err(error) => {
                        assert!(start > LARGE && matches!(error, Error::OutOfRange { .. }))
                    }
                }
            }
        }
    });
}

#[test]
fn a_read_resumes_past_servers_that_drop_or_stall() {
    let node = RelayedNode::start();
    let body = noise(LARGE);
    block_on(async {
        for policy in POLICIES {
            store(object_with_faults(&node, policy, &[]), body.clone()).await;
            for fault in [Fault::DropAt(MIDWAY), Fault::StallAt(MIDWAY), Fault::StallAt(0)] {
                let faults = [(0, fault), (1, Fault::DropAt(MIDWAY / 2))];
                let client = node.client(policy, "o", &faults).with_patience(SHORT_TIMEOUT);
                assert_holds(&object(&client, policy, "o"), &body).await;
            }
        }
    });
}

#[test]
fn a_read_never_resumes_from_another_version() {
    let node = RelayedNode::start();
    block_on(async {
        for policy in POLICIES {
            store(object_with_faults(&node, policy, &[]), noise(LARGE)).await;
            let reader = object_with_faults(&node, policy, &[]);
            node.set_all(Fault::DropAt(MIDWAY));
            let download = reader.get(Extent::Whole).await.unwrap();
            store(object_with_faults(&node, policy, &[]), vec![7; LARGE]).await;
            assert!(matches!(download.bytes().await, Err(Error::NoQuorum(_))));
        }
    });
}

#[test]
fn a_wrong_fragment_is_found_and_replaced_even_in_a_range() {
    let node = RelayedNode::start();
    let body = noise(LARGE);
    block_on(async {
        store(object_with_faults(&node, CODED, &[]), body.clone()).await;
        let corruption = (1, Fault::FlipAt(MIDWAY));
        assert_holds(&object_with_faults(&node, CODED, &[corruption]), &body).await;
        let range = || Extent::Range(1..LARGE as u64);
        assert!(
            read(&object_with_faults(&node, CODED, &[corruption]), range()).await.unwrap()
                == body[1..]
        );
        let undecided =
            read(&object_with_faults(&node, CODED, &[corruption, (5, DOWN)]), range()).await;
        assert!(matches!(undecided, Err(Error::Corrupt(_))));
    });
}

#[test]
fn a_wrong_replica_never_gives_a_whole_body() {
    let node = RelayedNode::start();
    block_on(async {
        let corruption = Fault::FlipAt(50_000);
        store(object_with_faults(&node, REPLICATED, &[]), noise(100_000)).await;
        assert_holds(
            &object_with_faults(&node, REPLICATED, &[(0, corruption), (1, corruption)]),
            &noise(100_000),
        )
        .await;

        store(object_with_faults(&node, REPLICATED, &[]), noise(LARGE)).await;
        let object = object_with_faults(
            &node,
            REPLICATED,
            &[(0, corruption), (1, corruption), (2, corruption)],
        );
        let mut download = object.get(Extent::Whole).await.unwrap();
        let mut received = 0;
        let error = loop {
            match download.try_next().await {
                Ok(piece) => received += piece.unwrap().len(),
                Err(error) => break error,
            }
        };
        assert!(matches!(error, Error::Corrupt(_)) && received < LARGE);
    });
}

#[test]
fn a_stale_replica_loses_to_newer_data_and_to_a_tombstone() {
    let node = RelayedNode::start();
    block_on(async {
        for policy in POLICIES {
            store(object_with_faults(&node, policy, &[]), "old").await;
            store(object_with_faults(&node, policy, &[(0, DOWN)]), "new").await;
            assert_holds(&object_with_faults(&node, policy, &[(1, DOWN)]), b"new").await;
            object_with_faults(&node, policy, &[(0, DOWN)])
                .delete(Change::default())
                .await
                .unwrap();
            let found = object_with_faults(&node, policy, &[(1, DOWN)]).head().await;
            assert!(matches!(found, Err(Error::NotFound { deleted: Some(_), .. })));
        }
    });
}

#[test]
fn handoffs_take_writes_and_the_newest_read_finds_them() {
    let node = RelayedNode::start();
    let all_down = [0, 1, 2].map(|primary| (primary, DOWN));
    block_on(async {
        store(object_with_faults(&node, REPLICATED, &all_down), "first").await;
        let change = Change::default().with("X-Object-Meta-Seen", "yes");
        object_with_faults(&node, REPLICATED, &[(0, DOWN)]).post(change).await.unwrap();
        assert!(object_with_faults(&node, REPLICATED, &[]).head().await.is_ok());

        store(object_with_faults(&node, REPLICATED, &[]), "second").await;
        store(object_with_faults(&node, REPLICATED, &all_down), "third").await;
        let newest = |faults| {
            let client = node.client(REPLICATED, "o", faults).with_freshness(Freshness::Newest);
            object(&client, REPLICATED, "o")
        };
        assert_holds(&newest(&[]), b"third").await;
        assert!(matches!(newest(&all_down[..2]).head().await, Err(Error::NoQuorum(_))));
    });
}

#[test]
fn unreachable_is_never_gone() {
    let node = RelayedNode::start();
    block_on(async {
        let found = object_with_faults(&node, REPLICATED, &[(0, DOWN)]).head().await;
        assert!(matches!(found, Err(Error::NotFound { deleted: None, .. })));
        let found = object_with_faults(&node, REPLICATED, &[(0, DOWN), (1, DOWN)]).head().await;
        assert!(matches!(found, Err(Error::NoQuorum(_))));

        let client = node.client(REPLICATED, "o", &[]);
        let client =
            client.with_timeouts(Timeouts { connect: LONG_TIMEOUT, silence: SHORT_TIMEOUT });
        node.set_all(Fault::StallAt(0));
        assert!(matches!(object(&client, REPLICATED, "o").head().await, Err(Error::TimedOut(_))));
    });
}

#[test]
fn slow_is_never_gone() {
    let node = RelayedNode::start();
    block_on(async {
        store(object_with_faults(&node, REPLICATED, &[(0, DOWN), (1, DOWN)]), "body").await;
        node.set_all(Fault::Late);
        let empty = [(0, Fault::None), (1, Fault::None)];
        let client =
            node.client_keeping_faults(REPLICATED, "o", &empty).with_patience(SHORT_TIMEOUT);
        assert_eq!(object(&client, REPLICATED, "o").head().await.unwrap().0.length, 4);
    });
}

#[test]
fn an_upload_goes_on_without_one_server() {
    let node = RelayedNode::start();
    let body = noise(12 * SEGMENT);
    block_on(async {
        for policy in POLICIES {
            for fault in [Fault::StallAt(0), Fault::DropAt(MIDWAY), Fault::FlipAt(MIDWAY)] {
                let patience =
                    if fault == Fault::StallAt(0) { SHORT_TIMEOUT } else { LONG_TIMEOUT };
                let client = node.client(policy, "o", &[(2, fault)]).with_patience(patience);
                let object = object(&client, policy, "o");
                let stored = object.put_bytes(Change::default(), body.clone()).await.unwrap();
                assert!(!stored.replies.every_primary(|reply| reply.status.is_success()));
                let download =
                    object_with_faults(&node, policy, &[]).get(Extent::Whole).await.unwrap();
                assert_eq!(download.info().data_timestamp, stored.timestamp);
                assert!(download.bytes().await.unwrap() == body);
            }
        }
    });
}

#[test]
fn fragments_below_the_quorum_are_never_committed() {
    let node = RelayedNode::start();
    block_on(async {
        store(object_with_faults(&node, CODED, &[]), "old").await;
        let corruption = Fault::FlipAt(MIDWAY);
        let object = object_with_faults(&node, CODED, &[(0, corruption), (3, corruption)]);
        let refused = object.put_bytes(Change::default(), noise(LARGE)).await;
        assert!(matches!(refused, Err(Error::NoQuorum(_) | Error::TimedOut(_))), "{refused:?}");
        assert_holds(&object_with_faults(&node, CODED, &[(0, DOWN)]), b"old").await;
    });
}

#[test]
fn a_body_that_fails_or_is_not_as_stated_stores_nothing() {
    let node = RelayedNode::start();
    block_on(async {
        for policy in POLICIES {
            let object = object_with_faults(&node, policy, &[]);
            let data = || Ok::<_, io::Error>(Bytes::from("data"));
            let broken = stream::iter([data(), Err(io::Error::other("unplugged"))]);
            let failed = object.put(Change::default(), Some(4), broken).await;
            assert!(matches!(failed, Err(Error::Source(_))));
            let wrong_etag = Change::default().with("Etag", "0".repeat(32));
            for (change, length) in
                [(wrong_etag, 4), (Change::default(), 3), (Change::default(), 5)]
            {
                let failed = object.put(change, Some(length), stream::iter([data()])).await;
                assert!(matches!(failed, Err(Error::Invalid(_))));
            }
            assert!(matches!(object.head().await, Err(Error::NotFound { .. })));
        }
    });
}

#[test]
fn duplicated_fragments_stand_in_for_each_other() {
    let node = RelayedNode::with_conf(|conf| {
        let conf = conf.replace("fragments = 2", "fragments = 1\nec_duplication_factor = 2");
        conf.replace("fragments = 4", "fragments = 2\nec_object_segment_size = 1000")
    });
    block_on(async {
        let body = noise(10_001);
        let pieces = body.chunks(333).map(|piece| Ok::<_, io::Error>(piece.to_vec().into()));
        object_with_faults(&node, CODED, &[])
            .put(Change::default(), None, stream::iter(pieces))
            .await
            .unwrap();
        let faults = [(0, DOWN), (3, DOWN), (1, Fault::DropAt(3000)), (2, DOWN)];
        assert_holds(&object_with_faults(&node, CODED, &faults), &body).await;
        let refused =
            object_with_faults(&node, CODED, &[(0, DOWN)]).put_bytes(Change::default(), "x").await;
        assert!(refused.is_err());
    });
}
