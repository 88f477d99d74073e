//! A shard's dealings with its root: it takes the root's decisions, and reports its totals.

use futures::future::join_all;
use spinetail_index::NewListing;
use spinetail_protocol::path::quote;
use spinetail_protocol::shard::{
    self, Bounds, ShardRange, ShardState, ShardingState, merge_ranges,
};
use spinetail_protocol::{PolicyIndex, Timestamp, header};
use spinetail_runtime::clock;

use crate::error::{Result, ShardError};
use crate::plan::{is_news, later_than, news_from_root};
use crate::visit::Visit;

/// The ranges on each of the root's primaries. `None` for one that has failed, or lacks the root.
type RootRanges = Vec<Option<Vec<ShardRange>>>;

impl Visit<'_> {
    /// Those that overlap `bounds`, with the deleted ones and the root's own. If the root has been
    /// purged, this retires the shard, so that its objects are collected too.
    pub(crate) async fn ranges_at_root(&mut self, bounds: &Bounds) -> Result<RootRanges> {
        let root = self
            .replicas_of(&self.root())?
            .with_header(shard::INCLUDE_DELETED, true)
            .with_header(shard::OVERRIDE_DELETED, true);
        let [marker, end_marker] = [&bounds.lower, &bounds.upper].map(|bound| quote(bound));
        let query = format!("states=auditing&marker={marker}&end_marker={end_marker}");
        let answers = root.get_ranges(&query).await;
        let instance = answers.given().flatten().map(|listing| listing.instance).max();
        if let Some(purged_at) = instance.filter(|&at| at > self.root_instance()) {
            self.retire(purged_at).await?;
            return Err(ShardError::Gone);
        }
        let ranges = answers.0.iter().map(|it| Some(it.as_ref().ok()?.as_ref()?.ranges.clone()));
        let ranges = ranges.collect();
        let listings = answers.of_majority()?.into_iter().flatten();
        let policies: Vec<PolicyIndex> =
            listings.filter_map(|listing| listing.headers.parsed(header::POLICY_INDEX)).collect();
        let votes = |policy: &&PolicyIndex| policies.iter().filter(|it| it == policy).count();
        self.policy = policies.iter().max_by_key(votes).copied().unwrap_or(self.policy);
        if instance.is_none() && !self.own.is_deleted {
            return Err(ShardError::NoRoot(self.root_path()));
        }
        Ok(ranges)
    }

    async fn retire(&self, purged_at: Timestamp) -> Result<()> {
        let standing = self.replica.summary.standing;
        let listing = NewListing {
            account: self.replica.account.clone(),
            container: self.replica.container.clone(),
            put_at: standing.put_at,
            policy: standing.policy,
        };
        let at = purged_at.max(later_than(standing.put_at, Timestamp::ZERO));
        self.sharder.index.retire(self.replica.address, listing, at, clock::now()).await?;
        Ok(())
    }

    pub(crate) async fn audit_shard(&mut self) -> Result<RootRanges> {
        // Without its own range it can't tell which rows are its own. Replication brings that.
        if self.replica.own.is_none() {
            return Err(ShardError::Gone);
        } else if self.replica.summary.is_deleted {
            return Ok(Vec::new());
        }
        let by_primary = self.ranges_at_root(&self.own.bounds.clone()).await?;
        let at_root = merge_ranges(by_primary.iter().flatten().flatten().cloned());
        let has_rows = self.replica.progress.state != ShardingState::Sharded;
        let taken = news_from_root(&self.own, &self.others, &self.root_path(), &at_root, has_rows);
        self.merge(self.news_among(taken)).await?;
        // A stock sharder tells a shard nothing if it has no rows for it.
        let is_listed = self.own.state.is_listing() && self.position.is_some();
        if is_listed && self.replica.summary.sharding.awaits_rows && self.pull_rows().await? {
            self.reload().await?;
        }
        Ok(by_primary)
    }

    /// Tells each of the root's primaries that lacks anything. One that does not list this range
    /// yet is left to its peers: with only this range of several, it would have a gap.
    pub(crate) async fn report(&mut self, at_root: &RootRanges) -> Result<()> {
        if self.position.is_none() || at_root.is_empty() {
            return Ok(());
        }
        self.update_counts().await?;
        // Together, so that the root never counts both a range and those that replace it.
        let mut ranges = [&self.others[..], std::slice::from_ref(&self.own)].concat();
        ranges.retain(|range| range.state != ShardState::Found);
        let is_behind = |known: &[ShardRange]| {
            let find = |name: &str| known.iter().find(|range| range.name == name);
            let children = ranges.iter().filter(|range| range.is_child_of(&self.own.name));
            // The root soon knows better than a parent that has finished.
            let mut news = children.filter(|_| !self.own.is_deleted).chain([&self.own]);
            find(&self.own.name).is_some_and(|own| own.state >= ShardState::Cleaved)
                && news.any(|range| is_news(find(&range.name), range))
        };
        let root = self.replicas_of(&self.root())?;
        let behind = (0..root.primaries().len().min(at_root.len()))
            .filter(|&position| at_root[position].as_deref().is_some_and(is_behind));
        let outcomes = join_all(behind.map(|position| root.put_ranges_to(position, &ranges))).await;
        let failures: Vec<_> = outcomes.iter().filter_map(|it| it.as_ref().err()).collect();
        if 2 * failures.len() >= at_root.len() {
            let failures = failures.iter().map(ToString::to_string).collect::<Vec<_>>().join("; ");
            return Err(ShardError::NoQuorum { name: self.root_path(), failures });
        }
        Ok(())
    }

    async fn update_counts(&mut self) -> Result<()> {
        let replica = &self.replica;
        let has_all_rows = !replica.summary.sharding.awaits_rows
            && replica.progress.state != ShardingState::Sharded;
        if !has_all_rows || !self.own.state.is_listing() {
            return Ok(());
        }
        let sizes = &self.sharder.options.sizes;
        let counted = replica.summary.by_policy.iter().find(|(policy, _)| *policy == self.policy);
        let local = counted.map(|&(_, totals)| totals).unwrap_or_default();
        let mut own = self.own.clone();
        let has_changed = local.objects != own.object_count || local.bytes != own.bytes_used;
        let mut tombstones = own.tombstones;
        // Tombstones are counted one by one, so only as far as a decision can depend on them.
        if has_changed || tombstones.is_none() || local.objects < sizes.shrink_threshold {
            let enough = sizes.expansion_limit.saturating_sub(local.objects) + 1;
            let count = self.sharder.index.count_hidden_rows(replica.address, enough, clock::now());
            tombstones = Some(count.await?);
        }
        if !has_changed && tombstones == own.tombstones {
            return Ok(());
        }
        let at = later_than(own.meta_timestamp, clock::now());
        own.set_counts(local.objects, local.bytes, tombstones, at);
        self.merge(vec![own]).await
    }

    /// By then no proxy or async pending names it any more.
    pub(crate) async fn delete_if_superseded(&self) -> Result<()> {
        let now = clock::now();
        if self.own.is_deleted
            && now.since(self.own.timestamp) > self.sharder.options.reclaim_age
            && self.replica.progress.state == ShardingState::Sharded
            && !self.replica.has_rows
            && !self.replica.summary.is_deleted
        {
            self.sharder.index.delete_container(self.replica.address, now.normal(), now).await?;
        }
        Ok(())
    }
}
