//! Finding out which version of an object is the live one.
//!
//! The requests carry no fragment preferences, so servers report only durable fragments. An upload
//! that was never committed is therefore never chosen.

use std::collections::BTreeMap;
use std::rc::Rc;

use bytes::Bytes;
use spinetail_protocol::http::Method;
use spinetail_protocol::{Headers, PolicyIndex, Status, Timestamp, header};
use spinetail_runtime::clock;
use spinetail_runtime::net::NetError;

use super::ObjectInfo;
use super::sources::{OpenBody, Source};
use crate::placement::Placement;
use crate::quorum_read::{QuorumRead, ReplicaQuery};
use crate::replies::bad_reply;
use crate::{Error, Replies, Reply};

/// What all requests of one read share.
pub(super) struct ObjectRead {
    pub placement: Rc<Placement>,
    pub headers: Headers,
    pub is_coded: bool,
}

impl ObjectRead {
    pub(super) fn new(placement: Rc<Placement>, policy: PolicyIndex, is_coded: bool) -> Self {
        // With one time for all requests, an object can't expire halfway through.
        let headers = Headers::new()
            .with_display(header::POLICY_INDEX, policy)
            .with_display(header::TIMESTAMP, clock::now());
        Self { placement, headers, is_coded }
    }

    pub(super) fn info(&self, headers: &Headers) -> Result<ObjectInfo, NetError> {
        ObjectInfo::parse(headers, self.is_coded)
            .ok_or_else(|| bad_reply("an object without a length, an ETag or a timestamp"))
    }
}

pub(super) struct Found {
    pub info: ObjectInfo,
    /// The devices that are known to have that version.
    pub sources: Vec<Source>,
    pub replies: Replies,
}

/// What one device has of the object.
enum ReplicaState {
    /// With the time of the tombstone, if there is one.
    Nothing(Option<Timestamp>),
    Version(Box<StoredVersion>),
}

struct StoredVersion {
    info: ObjectInfo,
    /// The fragment that the reply is about, and the device's other fragments of that version.
    indexes: Vec<Option<u8>>,
    body: Option<OpenBody>,
}

struct Lookup<'a> {
    read: &'a ObjectRead,
    bodies: usize,
}

/// The first `bodies` devices are asked for the whole body at once, to save a round trip.
pub(super) async fn find(read: &ObjectRead, bodies: usize) -> Result<Found, Error> {
    let placement = &*read.placement;
    let mut order: Vec<_> = (0..placement.replicas()).collect();
    // Data fragments come first in a ring, and need no arithmetic. Replicas share the load.
    if !read.is_coded {
        fastrand::shuffle(&mut order);
    }
    let freshness = placement.client.freshness;
    let lookup = Lookup { read, bodies };
    let quorum_read = QuorumRead::take(placement, freshness, order, bodies, &lookup).await;
    let live = live_version(&quorum_read.findings).filter(|_| quorum_read.is_fresh_enough());
    let Some(info) = live.map(|(info, _)| info.clone()) else {
        let deleted = newest_tombstone(&quorum_read.findings);
        return Err(quorum_read.into_error(deleted));
    };
    let mut sources = Vec::new();
    for (position, state) in quorum_read.findings {
        if let ReplicaState::Version(mut held) = state
            && held.info.has_data_of(&info)
        {
            let source = |&index| Source { position, index, body: held.body.take() };
            sources.extend(held.indexes.iter().map(source));
        }
    }
    Ok(Found { info, sources, replies: quorum_read.replies })
}

impl ReplicaQuery for Lookup<'_> {
    type Finding = ReplicaState;

    async fn ask(
        &self,
        position: usize,
        asked_before: usize,
    ) -> Result<(Reply, Option<ReplicaState>), NetError> {
        let ObjectRead { placement, headers, .. } = self.read;
        let method = if asked_before < self.bodies { Method::Get } else { Method::Head };
        let (connection, head) = placement.start(position, method, headers).await?;
        let (reply, body) = if method == Method::Get && head.status == Status::OK {
            let body = OpenBody { connection, keep_alive: head.keep_alive };
            (Reply { status: head.status, headers: head.headers, body: Bytes::new() }, Some(body))
        } else {
            (placement.finish(position, connection, head).await?, None)
        };
        let state = match reply.status {
            Status::OK => {
                let info = self.read.info(&reply.headers)?;
                let indexes = indexes(&reply.headers, info.data_timestamp);
                Some(ReplicaState::Version(Box::new(StoredVersion { info, indexes, body })))
            }
            Status::NOT_FOUND => {
                let deleted = reply.headers.parsed::<Timestamp>(header::BACKEND_TIMESTAMP);
                Some(ReplicaState::Nothing(deleted.filter(|deleted| !deleted.is_zero())))
            }
            _ => None,
        };
        Ok((reply, state))
    }

    fn is_answered(&self, findings: &[(usize, ReplicaState)]) -> bool {
        live_version(findings).is_some_and(|(_, is_disputed)| !is_disputed)
    }

    fn deletion(&self, findings: &[(usize, ReplicaState)]) -> Option<Timestamp> {
        newest_tombstone(findings)
    }
}

fn indexes(headers: &Headers, version: Timestamp) -> Vec<Option<u8>> {
    let served = headers.parsed(header::EC_FRAG_INDEX);
    let held = headers.get(header::FRAGMENTS).and_then(|json| {
        let mut by_version: BTreeMap<String, Vec<u8>> = serde_json::from_slice(json).ok()?;
        by_version.remove(version.text().as_str())
    });
    let others = held.into_iter().flatten().map(Some).filter(|&index| index != served);
    std::iter::once(served).chain(others).collect()
}

fn newest_tombstone(findings: &[(usize, ReplicaState)]) -> Option<Timestamp> {
    let tombstone = |(_, state): &(usize, ReplicaState)| match state {
        ReplicaState::Nothing(deleted) => *deleted,
        ReplicaState::Version(_) => None,
    };
    findings.iter().filter_map(tombstone).max()
}

/// The newest data with its newest metadata, unless a tombstone beats it. If servers describe one
/// upload in different ways, the most common description wins. The flag is set if two descriptions
/// tie.
fn live_version(findings: &[(usize, ReplicaState)]) -> Option<(&ObjectInfo, bool)> {
    let versions = findings.iter().filter_map(|(_, state)| match state {
        ReplicaState::Version(held) => Some(&held.info),
        ReplicaState::Nothing(_) => None,
    });
    let rank = |info: &ObjectInfo| {
        (info.data_timestamp, versions.clone().filter(|other| other.has_data_of(info)).count())
    };
    let best = versions.clone().max_by_key(|info| (rank(info), info.meta_timestamp))?;
    let is_disputed =
        versions.clone().any(|info| rank(info) == rank(best) && !info.has_data_of(best));
    // A replica that missed the POST which lifted a deadline gives a 404 with the data's time.
    let beats = |deleted| deleted > best.data_timestamp || deleted == best.meta_timestamp;
    (!newest_tombstone(findings).is_some_and(beats)).then_some((best, is_disputed))
}

#[cfg(test)]
mod tests {
    use spinetail_protocol::Digest;

    use super::*;

    fn version(data: u64, meta: u64, length: u64) -> ReplicaState {
        let info = ObjectInfo {
            length,
            etag: Digest::of(""),
            data_timestamp: Timestamp::from_secs(data),
            meta_timestamp: Timestamp::from_secs(meta),
            metadata: Headers::new(),
        };
        ReplicaState::Version(Box::new(StoredVersion { info, indexes: vec![None], body: None }))
    }

    fn tombstone(at: u64) -> ReplicaState {
        ReplicaState::Nothing(Some(Timestamp::from_secs(at)))
    }

    fn live<const N: usize>(states: [ReplicaState; N]) -> Option<(u64, u64, u64, bool)> {
        let findings: Vec<_> = states.into_iter().enumerate().collect();
        let (info, is_disputed) = live_version(&findings)?;
        Some((info.data_timestamp.secs(), info.meta_timestamp.secs(), info.length, is_disputed))
    }

    #[test]
    fn the_newest_data_wins_with_its_newest_metadata() {
        let states =
            [version(1, 9, 5), version(2, 4, 6), version(2, 2, 6), ReplicaState::Nothing(None)];
        assert_eq!(live(states), Some((2, 4, 6, false)));
    }

    #[test]
    fn a_tombstone_beats_data_that_is_not_newer() {
        assert_eq!(live([version(1, 3, 5), tombstone(2)]), None);
        assert_eq!(live([version(2, 2, 5), tombstone(2)]), None);
        assert_eq!(live([version(3, 3, 5), tombstone(2)]), Some((3, 3, 5, false)));
    }

    #[test]
    fn a_lifted_deadline_beats_a_replica_that_missed_it() {
        assert_eq!(live([version(1, 2, 5), tombstone(1)]), Some((1, 2, 5, false)));
    }

    #[test]
    fn a_wrong_length_is_outvoted() {
        assert!(live([version(1, 1, 5), version(1, 1, 4)]).unwrap().3);
        let states = [version(1, 1, 5), version(1, 1, 5), version(1, 1, 4)];
        assert_eq!(live(states), Some((1, 1, 5, false)));
    }
}
