//! The unit of a pass's work: one partition, sent to one peer.

use std::fmt::Display;
use std::rc::Rc;

use spinetail_protocol::Partition;
use spinetail_runtime::Tally;

use super::peer::{Peer, PeerError};
use super::sync_set::SyncSet;

/// Sends one sync set of a partition to one peer.
#[derive(Clone)]
pub(super) struct SyncTask {
    pub partition: Partition,
    pub sync_set: SyncSet,
    pub peer: Rc<Peer>,
    /// The fragment index that the peer is to hold.
    pub index: Option<u8>,
}

impl SyncTask {
    pub(super) fn failure(&self, why: impl Display) -> Tally {
        Tally::failure(format_args!("partition {} to {}: {why}", self.partition, self.peer))
    }

    /// Counts `error` as a failure. Tasks for a peer that was given up are not logged, since the
    /// errors that led to that have been.
    pub(super) fn to_tally(&self, error: &PeerError) -> Tally {
        match error {
            PeerError::GivenUp => Tally { done: 0, failed: 1 },
            _ => self.failure(error),
        }
    }
}
