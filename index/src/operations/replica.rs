//! A listing as one replica among several: what it tells its peers, what it takes from them, and
//! when it may leave the device.

use std::time::Duration;

use spinetail_protocol::call::StampedMetadata;
use spinetail_protocol::codec::Decoder;
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::{PolicyIndex, Timestamp};

use crate::db::Table;
use crate::edit::batch::{Batch, Editor};
use crate::edit::sync_points::SyncPoint;
use crate::error::{IndexError, Result};
use crate::index::Index;
use crate::record::address::{Address, tier_prefix};
use crate::record::listing::{Listing, NewListing};
use crate::record::metadata::Metadata;
use crate::record::policy::PolicyClaim;
use crate::record::sharding::ShardSummary;

const ADDRESSES_PER_PAGE: usize = 256;

/// All that replicas tell each other, apart from rows.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ReplicaState {
    /// When the name was last retired. Stock Swift does not tell.
    pub instance: Timestamp,
    pub created_at: Timestamp,
    pub put_at: Timestamp,
    pub deleted_at: Timestamp,
    pub status_changed_at: Timestamp,
    /// An account's DELETE. Stock Swift does not tell.
    pub is_marked_deleted: bool,
    /// `None` from a stock cluster that has only one.
    pub policy: Option<PolicyIndex>,
    pub listed_rows: u64,
    pub metadata: StampedMetadata,
    pub last_sequence: u64,
    /// Swift's hash of the rows.
    pub rows_hash: u128,
    /// Ours, which covers deadlines too.
    pub details_hash: Option<u64>,
    /// `None` if it has no shard ranges. Stock Swift does not tell.
    pub shard_ranges_hash: Option<u64>,
    /// See [`ShardSummary::awaits_rows`].
    pub awaits_rows: bool,
}

/// One of this device's listings, at one moment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Replica {
    pub address: Address,
    /// Random, and new whenever the listing is made anew.
    pub id: u128,
    pub account: String,
    pub container: String,
    pub state: ReplicaState,
    pub points: Vec<SyncPoint>,
    /// The feed after here may have rows under another policy that are not queued yet.
    pub misplaced_after: Option<u64>,
    pub sharding: ShardSummary,
    /// Of any kind, tombstones too.
    pub has_rows: bool,
}

/// What is to become of a listing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Review {
    Replicate(Box<Replica>),
    /// It was deleted more than `reclaim_age` ago, and is now gone.
    Reclaimed,
    /// It is gone already, or will be once its account has heard of its deletion.
    Nothing,
}

/// A time, and how long deletions are remembered.
#[derive(Clone, Copy, Debug)]
pub struct Cutoffs {
    pub now: Timestamp,
    pub reclaim_age: Duration,
}

impl Cutoffs {
    pub(crate) fn tombstones(self) -> Timestamp {
        self.now.minus(self.reclaim_age)
    }

    /// For sync points and deleted shard ranges.
    fn doubled(self) -> Timestamp {
        self.tombstones().minus(self.reclaim_age)
    }
}

impl ReplicaState {
    fn claim(&self) -> Option<PolicyClaim> {
        let Self { put_at, deleted_at, status_changed_at, listed_rows: rows, .. } = *self;
        Some(PolicyClaim { policy: self.policy?, put_at, deleted_at, status_changed_at, rows })
    }

    pub fn has_rows_of(&self, peer: &Self) -> bool {
        self.rows_hash == peer.rows_hash
            && peer.details_hash.is_none_or(|hash| Some(hash) == self.details_hash)
    }
}

impl Listing {
    /// Without the metadata.
    fn bare_state(&self) -> ReplicaState {
        let sums = self.sharding.as_ref().map(|sharding| sharding.sums);
        ReplicaState {
            instance: self.instance,
            created_at: self.created_at,
            put_at: self.put_at,
            deleted_at: self.deleted_at,
            status_changed_at: self.status_changed_at,
            is_marked_deleted: self.is_marked_deleted,
            policy: Some(self.policy),
            listed_rows: self.listed_rows(),
            metadata: StampedMetadata::new(),
            last_sequence: self.last_sequence,
            rows_hash: self.rows_hash,
            details_hash: Some(self.details_hash),
            shard_ranges_hash: sums.filter(|sums| sums.count > 0).map(|sums| sums.hash),
            awaits_rows: self.shard_summary().awaits_rows,
        }
    }

    fn merge_peer_history(&mut self, peer: &ReplicaState, now: Timestamp) {
        let is_account = self.address.tier == Tier::Account;
        if let (Some(own), Some(theirs)) = (self.bare_state().claim(), peer.claim())
            && !is_account
            && own.policy != theirs.policy
            && own.rank(&theirs).is_gt()
        {
            // Swift takes the present time, and then yields to any third replica that has the
            // losing policy still. With the winner's time, the claim is as strong as the winner's.
            self.change_policy(theirs.policy, theirs.status_changed_at);
        }
        let was_deleted = self.is_deleted();
        // After a retirement, only a successor has a time of creation.
        if self.instance.is_zero() || (self.has_successor() && peer.put_at > self.instance) {
            self.created_at = self.created_at.min(peer.created_at);
        } else if peer.put_at > self.instance {
            self.created_at = peer.created_at;
        }
        self.put_at = self.put_at.max(peer.put_at);
        self.deleted_at = self.deleted_at.max(peer.deleted_at);
        self.is_marked_deleted |= is_account && self.deleted_at > self.put_at;
        self.is_marked_deleted &= self.deleted_at >= self.put_at;
        if self.is_deleted() != was_deleted {
            self.status_changed_at = now;
        }
    }

    /// A new replica starts with the history of the one that fills it.
    fn copy_history(&mut self, peer: &ReplicaState) {
        self.created_at = peer.created_at;
        self.deleted_at = peer.deleted_at;
        self.instance = peer.instance;
        self.status_changed_at = peer.status_changed_at;
        self.is_marked_deleted = self.address.tier == Tier::Account && peer.is_marked_deleted;
        let is_sharding = peer.shard_ranges_hash.is_some() || peer.awaits_rows;
        if self.address.tier == Tier::Container && is_sharding {
            self.sharding_mut().awaits_rows = true;
        }
    }

    fn misplaced_after(&self) -> Option<u64> {
        let is_mixed = self.totals.iter().any(|&(policy, _)| policy != self.policy);
        let is_due =
            self.address.tier == Tier::Container && self.queued_sequence < self.last_sequence;
        (is_mixed && is_due).then_some(self.queued_sequence)
    }
}

impl Editor<'_, '_> {
    fn replica(&self) -> Result<Replica> {
        let listing = &*self.listing;
        let metadata = Metadata::load(self.txn.view(), listing.number)?.stamped();
        Ok(Replica {
            address: listing.address,
            id: listing.id,
            account: listing.account.clone(),
            container: listing.container.clone(),
            state: ReplicaState { metadata, ..listing.bare_state() },
            points: self.sync_points()?,
            misplaced_after: listing.misplaced_after(),
            sharding: listing.shard_summary(),
            has_rows: listing.has_rows(),
        })
    }
}

impl<'d> Batch<'_, 'd> {
    /// Merges all of a peer's state but its rows, creating a missing listing from `new`.
    pub(crate) fn merge_peer_state(
        &mut self,
        address: Address,
        new: Option<NewListing>,
        peer: ReplicaState,
        cutoffs: Cutoffs,
    ) -> Result<Editor<'_, 'd>> {
        let editor = self.edit(address, new, cutoffs.now)?;
        if editor.is_new {
            editor.listing.copy_history(&peer);
        }
        if address.tier == Tier::Container {
            self.retire(address, peer.instance, cutoffs.now)?;
        }
        let mut editor = self.edit(address, None, cutoffs.now)?;
        let peer = peer.after_retirement(editor.listing.instance);
        editor.listing.merge_peer_history(&peer, cutoffs.now);
        editor.merge_peer_metadata(&peer.metadata, cutoffs.tombstones())?;
        // The peer won't send ranges that a PUT has brought here already.
        let has_had_rows = editor.listing.last_sequence > 0;
        if let Some(sharding) = &mut editor.listing.sharding
            && peer.shard_ranges_hash == Some(sharding.sums.hash)
        {
            sharding.follow_peer(has_had_rows);
        }
        Ok(editor)
    }
}

impl Index {
    /// The next few listings of `tier`, in the order of their partitions. Empty after the last.
    pub async fn addresses(
        &self,
        tier: Tier,
        after: Option<Address>,
    ) -> Result<Vec<Address>, IndexError> {
        let start =
            after.map_or(vec![tier_prefix(tier)], |after| [&after.key()[..], &[0]].concat());
        self.write(1, move |batch| {
            let span = start..vec![tier_prefix(tier) + 1];
            let keys = batch.view().keys(Table::Addresses, &span, ADDRESSES_PER_PAGE)?;
            keys.iter().map(|key| Address::decode(&mut Decoder(key))).collect()
        })
        .await
    }

    /// Reclaims what a listing has outlived, or else the listing itself. Rows are for [`Self::reclaim`].
    pub async fn review(&self, address: Address, cutoffs: Cutoffs) -> Result<Review, IndexError> {
        self.write(1, move |batch| {
            let Some(mut editor) = batch.edit_if_present(address, cutoffs.now)? else {
                return Ok(Review::Nothing);
            };
            let Listing { put_at, deleted_at, .. } = *editor.listing;
            let is_long_deleted = put_at < deleted_at && deleted_at < cutoffs.tombstones();
            // Late rows may still reach the shards, which only their root leads to.
            let is_sharded_root =
                editor.listing.has_shards() && !editor.listing.shard_summary().is_shard;
            if !is_long_deleted || !editor.listing.is_empty() || is_sharded_root {
                editor.merge_peer_metadata(&StampedMetadata::new(), cutoffs.tombstones())?;
                editor.reclaim_points(cutoffs.doubled())?;
                editor.reclaim_ranges(cutoffs.doubled())?;
                Ok(Review::Replicate(editor.replica()?.into()))
            } else if editor.listing.owes_report() {
                Ok(Review::Nothing)
            } else {
                batch.discard(address).map(|()| Review::Reclaimed)
            }
        })
        .await
    }

    /// Merges the state of the replica `peer_id`, creating a missing listing from `new`. Returns
    /// this replica, and how much of the peer's feed it has.
    pub async fn answer_sync(
        &self,
        address: Address,
        new: Option<NewListing>,
        (peer_id, peer): (String, ReplicaState),
        cutoffs: Cutoffs,
    ) -> Result<(Replica, u64), IndexError> {
        self.write(1, move |batch| {
            let mut editor = batch.merge_peer_state(address, new, peer.clone(), cutoffs)?;
            let mut sequence = editor.sync_point(&peer_id)?;
            if editor.listing.bare_state().has_rows_of(&peer) {
                sequence = sequence.max(peer.last_sequence);
            }
            editor.advance_points([SyncPoint { id: peer_id, sequence }])?;
            // Our own peers say so themselves, and a sender without rows proves nothing.
            if peer.details_hash.is_none() && (1..=sequence).contains(&peer.last_sequence) {
                editor.note_rows_received();
            }
            Ok((editor.replica()?, sequence))
        })
        .await
    }

    /// Merges the state with which a peer has answered.
    pub async fn merge_peer_state(
        &self,
        address: Address,
        peer: ReplicaState,
        cutoffs: Cutoffs,
    ) -> Result<(), IndexError> {
        self.write(1, move |batch| batch.merge_peer_state(address, None, peer, cutoffs).map(drop))
            .await
    }

    /// Notes that the reconciler knows all rows that were misplaced in `seen`.
    pub async fn mark_queued(&self, seen: &Replica, now: Timestamp) -> Result<(), IndexError> {
        let address = seen.address;
        let life = (seen.id, seen.state.policy, seen.misplaced_after);
        let sequence = seen.state.last_sequence;
        self.write(1, move |batch| {
            let listing = batch.edit(address, None, now)?.listing;
            if (listing.id, Some(listing.policy), listing.misplaced_after()) == life {
                listing.queued_sequence = sequence;
            }
            Ok(())
        })
        .await
    }

    /// Removes a listing, unless anything has been written to it since it was `seen`.
    pub async fn discard_unchanged(
        &self,
        seen: Replica,
        now: Timestamp,
    ) -> Result<bool, IndexError> {
        self.write(1, move |batch| {
            let Replica { id, state, .. } = batch.edit(seen.address, None, now)?.replica()?;
            // Time alone changes these, as rows expire and are reclaimed.
            let ReplicaState { listed_rows, rows_hash, details_hash, .. } = seen.state;
            let state = ReplicaState { listed_rows, rows_hash, details_hash, ..state };
            let is_unchanged = id == seen.id && state == seen.state;
            if is_unchanged {
                batch.discard(seen.address)?;
            }
            Ok(is_unchanged)
        })
        .await
    }
}
