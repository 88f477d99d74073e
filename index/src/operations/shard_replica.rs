//! A container's replica as its sharder sees it, and finding those that the sharder must see.

use std::cmp::Reverse;
use std::ops::Bound::{Excluded, Included};

use spinetail_protocol::Timestamp;
use spinetail_protocol::shard::ShardRange;

use crate::db::{Table, View};
use crate::edit::batch::Editor;
use crate::edit::shard_ranges::RangeSource;
use crate::error::{IndexError, Rejection, Result};
use crate::index::Index;
use crate::record::address::Address;
use crate::record::listing::{Listing, Summary};
use crate::record::sharding::ShardProgress;
use crate::record::totals::Totals;
use crate::record::work_queue::{
    ENTRIES_PER_PAGE, LARGE, SHARDING, listing_number, size_class, work_key,
};

/// One of this device's containers, at one moment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ShardReplica {
    /// The `after` that gives the containers that follow it.
    pub cursor: u64,
    pub address: Address,
    pub id: u128,
    pub account: String,
    pub container: String,
    pub summary: Summary,
    /// A shard's root, as its account and container.
    pub root: Option<(String, String)>,
    pub own: Option<ShardRange>,
    pub progress: ShardProgress,
    /// Of the live rows that it has itself, under its policy.
    pub local: Totals,
    /// Tombstones, expired rows and those of other policies count too.
    pub has_rows: bool,
    pub last_sequence: u64,
    /// Changes with any of its ranges.
    pub ranges_hash: u64,
}

impl ShardReplica {
    /// The name of its own range.
    pub fn name(&self) -> String {
        format!("{}/{}", self.account, self.container)
    }
}

impl Listing {
    pub(crate) fn shard_replica(&self, view: View) -> Result<ShardReplica> {
        let summary = self.summary(view)?;
        let sharding = self.sharding.as_deref().cloned().unwrap_or_default();
        Ok(ShardReplica {
            cursor: self.number,
            address: self.address,
            id: self.id,
            account: self.account.clone(),
            container: self.container.clone(),
            root: self.root(&summary.metadata),
            summary,
            own: self.own_range(view)?,
            progress: sharding.progress,
            local: self.row_totals(),
            has_rows: self.has_rows(),
            last_sequence: self.last_sequence,
            ranges_hash: sharding.sums.hash,
        })
    }
}

impl Editor<'_, '_> {
    pub(crate) fn shard_replica(&self) -> Result<ShardReplica> {
        self.listing.shard_replica(self.txn.view())
    }
}

impl Index {
    pub async fn shard_replica(
        &self,
        address: Address,
        now: Timestamp,
    ) -> Result<Option<ShardReplica>, IndexError> {
        self.read(address, now, |view, listing| listing.shard_replica(view)).await
    }

    /// The replica, with all the ranges that it has at the same moment.
    pub async fn shard_snapshot(
        &self,
        address: Address,
        now: Timestamp,
    ) -> Result<Option<(ShardReplica, Vec<ShardRange>)>, IndexError> {
        self.read(address, now, |view, listing| {
            Ok((listing.shard_replica(view)?, listing.shard_ranges(view)?))
        })
        .await
    }

    /// Stores `ranges` and `progress` in one commit. It is [`Rejection::Missing`] if another
    /// replica than `id` has taken the address.
    pub async fn update_sharding(
        &self,
        (address, id): (Address, u128),
        ranges: Vec<ShardRange>,
        progress: ShardProgress,
        now: Timestamp,
    ) -> Result<ShardReplica, IndexError> {
        self.write(ranges.len().max(1), move |batch| {
            let mut editor = batch.edit(address, None, now)?;
            if editor.listing.id != id {
                return Err(Rejection::Missing.into());
            }
            editor.merge_shard_ranges(ranges, RangeSource::Local)?;
            editor.set_shard_progress(progress);
            editor.shard_replica()
        })
        .await
    }

    /// Says whether the replica must refuse listings, because it lacks rows.
    pub async fn set_awaits_rows(
        &self,
        address: Address,
        awaits_rows: bool,
        now: Timestamp,
    ) -> Result<(), IndexError> {
        self.write(1, move |batch| {
            let listing = batch.edit(address, None, now)?.listing;
            if listing.shard_summary().awaits_rows != awaits_rows {
                listing.sharding_mut().awaits_rows = awaits_rows;
            }
            Ok(())
        })
        .await
    }

    /// Notes that this replica has every row of one that has a whole copy.
    pub async fn note_rows_received(
        &self,
        address: Address,
        now: Timestamp,
    ) -> Result<(), IndexError> {
        self.write(1, move |batch| {
            batch.edit(address, None, now).map(|mut it| it.note_rows_received())
        })
        .await
    }

    /// The next few containers that are opted in, are shards or have ranges. Empty after the last.
    /// The first call takes zero.
    pub async fn sharding_containers(
        &self,
        after: u64,
        now: Timestamp,
    ) -> Result<Vec<ShardReplica>, IndexError> {
        let span = work_key(SHARDING, 0, after.saturating_add(1))..vec![SHARDING + 1];
        self.write(1, move |batch| {
            batch.work_page(&span, now, |it, _| it.shard_replica().map(Some))
        })
        .await
    }

    /// Up to `limit` containers that have at least `min_rows` objects among their own rows, the
    /// largest first. It looks at 256 at most, and at none with fewer than eight objects.
    pub async fn large_containers(
        &self,
        min_rows: u64,
        limit: usize,
        now: Timestamp,
    ) -> Result<Vec<ShardReplica>, IndexError> {
        let smallest = work_key(LARGE, size_class(min_rows).unwrap_or(0), 0);
        self.write(1, move |batch| {
            let span = (Included(&smallest[..]), Excluded(&[LARGE + 1][..]));
            let entries = batch.view().range(Table::WorkQueue, span, true)?.take(ENTRIES_PER_PAGE);
            let numbers = entries.map(|entry| listing_number(entry?.0));
            let mut large = Vec::new();
            for number in numbers.collect::<Result<Vec<_>>>()? {
                if let Some(editor) = batch.edit_numbered(number, now)?
                    && editor.listing.row_totals().objects >= min_rows
                {
                    large.push(editor.shard_replica()?);
                }
            }
            large.sort_by_key(|replica| Reverse(replica.local.objects));
            large.truncate(limit);
            Ok(large)
        })
        .await
    }
}
