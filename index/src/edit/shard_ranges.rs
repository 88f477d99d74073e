//! Changing a container's shard ranges, so that its record's sums and its state stay in step.

use spinetail_protocol::constraints::Tier;
use spinetail_protocol::shard::{self, RangeError, ShardRange, ShardState, ShardingState};
use spinetail_protocol::{Timestamp, header};

use crate::db::Table;
use crate::edit::batch::Editor;
use crate::error::{Rejection, Result};
use crate::record::metadata::Metadata;
use crate::record::shard_range::{encode_range, range_key};
use crate::record::sharding::ShardProgress;

/// Where ranges come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RangeSource {
    /// A sharder, an operator or an import.
    Local,
    /// Another replica of the container, with its instance if it tells.
    Peer { instance: Option<Timestamp> },
}

pub(crate) fn check_ranges(ranges: &[ShardRange]) -> Result<(), Rejection> {
    ranges.iter().try_for_each(ShardRange::check).map_err(Rejection::Ranges)
}

impl Editor<'_, '_> {
    /// Merges all of `ranges` or, if they are refused, none.
    pub(crate) fn merge_shard_ranges(
        &mut self,
        ranges: Vec<ShardRange>,
        source: RangeSource,
    ) -> Result<()> {
        check_ranges(&ranges)?;
        let own_name = self.listing.range_name();
        let is_from_peer = source != RangeSource::Local;
        let mut changes = Vec::new();
        let mut count = self.listing.shard_summary().ranges as usize;
        for update in shard::merge_ranges(ranges) {
            let is_own = update.name == own_name;
            let stored = self.listing.shard_range(self.txn.view(), &update.name)?;
            // A stock peer that has lost its own range makes up a new one, which has no epoch.
            let would_lose_epoch = is_own
                && update.epoch.is_none()
                && stored.as_ref().is_some_and(|stored| stored.epoch.is_some());
            if self.is_of_retired(&update, is_own) || (is_from_peer && would_lose_epoch) {
                continue;
            }
            let merged = stored.as_ref().map(|stored| stored.merged(&update)).unwrap_or(update);
            count += usize::from(stored.is_none());
            if stored.as_ref() != Some(&merged) {
                changes.push((stored, merged));
            }
        }
        shard::check_count(count).map_err(Rejection::Ranges)?;
        self.check_json_bytes(&changes)?;
        for (stored, merged) in changes {
            let is_own = merged.name == own_name;
            let sums = &mut self.listing.sharding_mut().sums;
            stored.inspect(|stored| sums.remove(stored, is_own));
            sums.add(&merged, is_own);
            let key = range_key(self.listing.number, &merged.name);
            self.txn.put(Table::ShardRanges, &key, &encode_range(&merged))?;
        }
        let has_had_rows = self.listing.last_sequence > 0;
        if let Some(sharding) = &mut self.listing.sharding {
            sharding.follow_ranges();
            if is_from_peer {
                sharding.follow_peer(has_had_rows);
            }
        }
        Ok(())
    }

    /// Refuses `changes`, each from a stored range to a merged one, if no peer could then be sent
    /// the ranges.
    fn check_json_bytes(&self, changes: &[(Option<ShardRange>, ShardRange)]) -> Result<()> {
        let before: u64 =
            changes.iter().flat_map(|(stored, _)| stored).map(ShardRange::json_bytes).sum();
        let after: u64 = changes.iter().map(|(_, merged)| merged.json_bytes()).sum();
        let growth = after.saturating_sub(before);
        let summary = self.listing.shard_summary();
        let at_most = shard::json_bytes_at_most(summary.ranges, summary.range_bytes);
        // Reports, and containers that are far from the limit, cost no scan.
        if growth == 0 || at_most + growth <= shard::MAX_JSON_BYTES {
            return Ok(());
        }
        let stored = self.listing.stored_ranges(self.txn.view())?;
        let stored = stored.map(|range| Ok(range?.json_bytes())).sum::<Result<u64>>()?;
        if stored + growth > shard::MAX_JSON_BYTES {
            return Err(Rejection::Ranges(RangeError::TooLarge).into());
        }
        Ok(())
    }

    /// A purged container's shards must not become its successor's.
    fn is_of_retired(&self, range: &ShardRange, is_own: bool) -> bool {
        let instance = self.listing.instance;
        // A root's name may look like a shard's, but the time in it means nothing.
        let is_root = is_own && !self.listing.shard_summary().is_shard;
        let created_at = if is_root { range.timestamp } else { range.created_at() };
        !instance.is_zero() && (created_at <= instance || !self.listing.has_successor())
    }

    pub(crate) fn set_shard_progress(&mut self, progress: ShardProgress) {
        let sharding = self.listing.sharding_mut();
        sharding.awaits_rows &= progress.state != ShardingState::Sharded;
        sharding.progress = progress;
        sharding.follow_ranges();
    }

    /// Notes that a replica which has all its rows has no row that is not here.
    pub(crate) fn note_rows_received(&mut self) {
        let summary = self.listing.shard_summary();
        // Until a shard is cleaved, none of its replicas has all its rows.
        let is_cleaved = summary.own_state.is_none_or(|state| state >= ShardState::Cleaved);
        // Peers send no rows once the container is cleaving.
        if summary.awaits_rows && summary.ranges > 0 && is_cleaved && !summary.is_cleaving() {
            self.listing.sharding_mut().awaits_rows = false;
        }
    }

    /// Forgets the ranges that were deleted before `cutoff`, but for the own one.
    pub(crate) fn reclaim_ranges(&mut self, cutoff: Timestamp) -> Result<()> {
        let summary = self.listing.shard_summary();
        if summary.ranges == summary.other_ranges + u64::from(summary.own_state.is_some()) {
            return Ok(());
        }
        let own_name = self.listing.range_name();
        let is_due =
            |it: &ShardRange| it.is_deleted && it.timestamp < cutoff && it.name != own_name;
        let stored = self.listing.stored_ranges(self.txn.view())?;
        let due = stored.filter(|range| range.as_ref().map_or(true, is_due));
        for range in due.collect::<Result<Vec<_>>>()? {
            self.listing.sharding_mut().sums.remove(&range, false);
            self.txn.delete(Table::ShardRanges, &range_key(self.listing.number, &range.name))?;
        }
        Ok(())
    }

    /// Copies into the record what `metadata` says of sharding.
    pub(crate) fn follow_shard_sysmeta(&mut self, metadata: &Metadata) {
        let listing = &mut *self.listing;
        let is_mentioned =
            || metadata.live().any(|(name, _)| header::is_under(name, shard::SYSMETA_PREFIX));
        if listing.address.tier != Tier::Container
            || !(listing.sharding.is_some() || is_mentioned())
        {
            return;
        }
        let has_root = listing.root(&metadata.headers()).is_some();
        let sharding = listing.sharding_mut();
        sharding.has_root = has_root;
        sharding.is_opted_in = metadata.get(shard::SHARDING).is_some_and(header::is_true);
    }
}
