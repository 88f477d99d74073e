//! Reading and merging a container's shard ranges, and redirecting rows to them.

use spinetail_protocol::shard::{Bounds, Selection, ShardRange, ShardState};
use spinetail_protocol::{PolicyIndex, Timestamp};

use crate::edit::rows::check_name;
use crate::edit::shard_ranges::{RangeSource, check_ranges};
use crate::error::{IndexError, Rejection, Result};
use crate::index::Index;
use crate::record::address::Address;
use crate::record::listing::{Listing, NewListing, Summary};
use crate::record::metadata::MetadataUpdate;
use crate::record::row::ObjectRow;

/// A PUT of shard ranges.
#[derive(Clone, Debug)]
pub struct RangePut {
    /// The container to create, should it be missing.
    pub new: Option<NewListing>,
    pub ranges: Vec<ShardRange>,
    /// A time within the instance that the ranges are meant for, if the sender tells.
    pub instance: Option<Timestamp>,
    pub metadata: MetadataUpdate,
    /// The time of the metadata.
    pub time: Timestamp,
}

impl Listing {
    /// Refuses a sender whose instance has been retired.
    fn check_instance(&self, sender: Option<Timestamp>) -> Result<(), Rejection> {
        let is_retired = sender.is_some_and(|instance| instance < self.instance);
        if is_retired { Err(Rejection::Superseded) } else { Ok(()) }
    }
}

impl Index {
    /// All of a container's ranges in Swift's order, with its own and the deleted ones.
    pub async fn shard_ranges(
        &self,
        address: Address,
        now: Timestamp,
    ) -> Result<Option<(Summary, Vec<ShardRange>)>, IndexError> {
        self.read(address, now, |view, listing| {
            Ok((listing.summary(view)?, listing.shard_ranges(view)?))
        })
        .await
    }

    /// The same for the own range and those that `selection` reaches, up to `limit` of them.
    pub async fn reached_shard_ranges(
        &self,
        address: Address,
        selection: Selection,
        limit: usize,
        now: Timestamp,
    ) -> Result<Option<(Summary, Vec<ShardRange>)>, IndexError> {
        self.read(address, now, move |view, listing| {
            Ok((listing.summary(view)?, listing.reached_ranges(view, &selection, limit)?))
        })
        .await
    }

    /// Creates a missing replica of a sharded container. It is hidden until it has the ranges.
    pub async fn create_awaiting_ranges(
        &self,
        address: Address,
        new: NewListing,
        now: Timestamp,
    ) -> Result<(), IndexError> {
        self.write(1, move |batch| {
            let editor = batch.edit(address, Some(new), now)?;
            if editor.is_new {
                editor.listing.sharding_mut().awaits_rows = true;
            }
            Ok(())
        })
        .await
    }

    /// Merges `ranges` in one commit, so that no total counts both a shard and its children.
    pub async fn merge_shard_ranges(
        &self,
        address: Address,
        ranges: Vec<ShardRange>,
        source: RangeSource,
        now: Timestamp,
    ) -> Result<(), IndexError> {
        self.write(ranges.len().max(1), move |batch| {
            let mut editor = batch.edit(address, None, now)?;
            if let RangeSource::Peer { instance } = source {
                editor.listing.check_instance(instance)?;
            }
            editor.merge_shard_ranges(ranges, source)
        })
        .await
    }

    /// Returns whether that created the container, and its policy.
    pub async fn put_shard_ranges(
        &self,
        address: Address,
        put: RangePut,
        now: Timestamp,
    ) -> Result<(bool, PolicyIndex), IndexError> {
        self.write(put.ranges.len().max(1), move |batch| {
            check_ranges(&put.ranges)?;
            let mut editor = batch.edit(address, put.new, now)?;
            let is_new = editor.is_new;
            editor.listing.check_instance(put.instance)?;
            if !editor.listing.instance.is_zero() && !editor.listing.has_successor() {
                return Err(Rejection::Superseded.into());
            }
            let own_name = editor.listing.range_name();
            let sent_state = put.ranges.iter().find(|it| it.name == own_name).map(|it| it.state);
            editor.update_metadata(&put.metadata, put.time)?;
            editor.merge_shard_ranges(put.ranges, RangeSource::Local)?;
            match sent_state {
                Some(ShardState::Found | ShardState::Created) if is_new => {
                    editor.listing.sharding_mut().awaits_rows = true;
                }
                // A sharder says this only to the replicas that have taken all its rows.
                Some(ShardState::Cleaved) => editor.note_rows_received(),
                _ => {}
            }
            Ok((is_new, editor.listing.policy))
        })
        .await
    }

    /// As [`Self::merge_objects`] for one row, unless a shard takes its name and `may_redirect`
    /// agrees. That shard's range is then returned, and nothing is stored.
    ///
    /// A shard that has been retired always returns a range for its `root`, which is
    /// `account/container`. Only the root can tell whether the row is a successor's.
    pub async fn merge_or_redirect(
        &self,
        address: Address,
        new: Option<NewListing>,
        (policy, name, row): (PolicyIndex, String, ObjectRow),
        root: Option<String>,
        may_redirect: impl FnOnce(&ShardRange, &str) -> bool + Send + 'static,
        now: Timestamp,
    ) -> Result<Option<ShardRange>, IndexError> {
        self.write(1, move |batch| {
            check_name(&name)?;
            let editor = batch.edit(address, new, now)?;
            let listing = &*editor.listing;
            if let Some(root) = root.filter(|_| !listing.instance.is_zero()) {
                let whole = Bounds::default();
                return Ok(Some(ShardRange::new(
                    root,
                    whole,
                    ShardState::Active,
                    listing.instance,
                )));
            }
            if listing.has_shards()
                && !listing.belongs_to_retired(&row)
                && let Some(range) = listing.updating_range(editor.txn.view(), &name)?
                && may_redirect(&range, &name)
            {
                return Ok(Some(range));
            }
            batch.merge_objects(address, None, [(policy, name, row)], now).map(|()| None)
        })
        .await
    }
}
