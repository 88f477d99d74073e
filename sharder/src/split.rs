//! The first steps of a split: enabling it, finding the ranges, and creating their shards.

use spinetail_index::Entry;
use spinetail_protocol::listing::Query;
use spinetail_protocol::shard::{
    MAX_RANGES, ShardRange, ShardState, ShardingState, shards_account,
};
use spinetail_runtime::clock;

use crate::error::{Result, ShardError};
use crate::mover::Destination;
use crate::plan::{FoundRange, enable, later_than, name_ranges};
use crate::visit::Visit;

/// Names in one read of the index.
const NAMES_PER_READ: u64 = 10_000;

/// The names that a scan has passed.
#[derive(Default)]
struct Scanned {
    count: u64,
    last: String,
}

impl Visit<'_> {
    pub(crate) async fn enable_if_large(&mut self) -> Result<()> {
        if self.is_due_to_split() {
            self.learn_from_peers().await?;
        }
        if !self.is_due_to_split() {
            return Ok(());
        }
        let now = clock::now();
        let local = self.replica.local;
        let mut own = self.own.clone();
        own.set_counts(local.objects, local.bytes, None, later_than(own.meta_timestamp, now));
        enable(&mut own, now);
        tracing::info!("{} has {} objects, and is to be sharded", self.name(), local.objects);
        self.merge(vec![own]).await
    }

    /// Ranges that an operator has found, but not enabled, are theirs to enable.
    fn is_due_to_split(&self) -> bool {
        self.is_leader()
            && self.replica.summary.sharding.is_opted_in
            && self.sharder.may_split(&self.replica)
            && self.replica.progress.state != ShardingState::Sharded
            && self.own.state == ShardState::Active
            && self.live_ranges().next().is_none()
            && self.replica.local.objects >= self.sharder.options.sizes.shard_container_threshold
    }

    /// Whether the ranges found so far stop short of this container's end.
    pub(crate) fn has_ranges_to_find(&self) -> bool {
        self.own.state == ShardState::Sharding
            && self.live_ranges().all(|range| range.bounds.end() < self.own.bounds.end())
    }

    pub(crate) async fn find_ranges(&mut self) -> Result<()> {
        let options = self.sharder.options;
        let existing: Vec<_> = self.live_ranges().cloned().collect();
        let mut lower =
            existing.last().map_or(&self.own.bounds.lower, |it| &it.bounds.upper).clone();
        let mut found = Vec::new();
        while found.len() < options.shard_scanner_batch_size {
            let range = self.scan(&lower, options.sizes.rows_per_shard).await?;
            let tail = self.scan(&range.last, options.sizes.minimum_shard_size).await?;
            // The own range and the last shard take the last two places.
            let is_full = self.others.len() + found.len() + 2 >= MAX_RANGES;
            // A single child as large as its parent would be split again, for ever.
            let is_first = existing.is_empty() && found.is_empty();
            let smallest_tail = if is_first { 1 } else { options.sizes.minimum_shard_size };
            if tail.count < smallest_tail || is_full {
                let upper = self.own.bounds.upper.clone();
                found.push(FoundRange { upper, objects: range.count + tail.count });
                break;
            }
            lower.clone_from(&range.last);
            found.push(FoundRange { upper: range.last, objects: range.count });
        }
        let root = self.root();
        let prefix = &self.sharder.client.rings().conf().constraints.auto_create_account_prefix;
        let account = shards_account(prefix, &root.account);
        let at = later_than(self.root_instance(), clock::now());
        self.merge(name_ranges(&account, &root.container, &self.own, &existing, found, at)).await
    }

    /// Passes up to `limit` listed names after `after`, within the own range.
    async fn scan(&self, after: &str, limit: u64) -> Result<Scanned> {
        let upper = &self.own.bounds.upper;
        let mut scanned = Scanned { count: 0, last: after.into() };
        while scanned.count < limit {
            let wanted = NAMES_PER_READ.min(limit - scanned.count);
            let expected = scanned.count + wanted;
            let query = Query {
                above: scanned.last.clone(),
                below: if upper.is_empty() { String::new() } else { format!("{upper}\0") },
                limit: wanted as usize,
                allow_reserved: true,
                ..Query::default()
            };
            let index = self.sharder.index;
            let address = self.replica.address;
            let page = index.list_objects(
                address,
                Some(self.policy),
                query,
                clock::now(),
                scanned,
                |page, entry| {
                    if let Entry::Row(name, _) = entry {
                        page.count += 1;
                        name.clone_into(&mut page.last);
                    }
                },
            );
            scanned = page.await?.ok_or(ShardError::Gone)?.1;
            if scanned.count < expected {
                break;
            }
        }
        Ok(scanned)
    }

    /// In order, and no further than the first that fails, so that updates meet no gap.
    pub(crate) async fn create_shards(&mut self) -> Result<()> {
        let mut created = Vec::new();
        let mut outcome = Ok(());
        for range in self.live_ranges().filter(|range| range.state == ShardState::Found) {
            outcome = self.create_shard(&Destination::new(range.clone())).await;
            if outcome.is_err() {
                break;
            }
            created.push(ShardRange { state: ShardState::Created, ..range.clone() });
        }
        self.merge(created).await.and(outcome)
    }

    pub(crate) async fn create_shard(&self, shard: &Destination) -> Result<()> {
        let replicas = self.replicas_of(&shard.name())?;
        let create = async |position| self.create_replica(&replicas, position, &shard.range).await;
        shard.ask(&replicas, create).await.map(drop)
    }
}
