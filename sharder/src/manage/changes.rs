//! Planning the changes that an operator can ask for. Nothing here writes to the cluster.

use std::time::Duration;

use spinetail_client::internal::ListingName;
use spinetail_protocol::Timestamp;
use spinetail_protocol::shard::{Bounds, ShardRange, ShardState, shards_account};
use spinetail_runtime::clock;

use super::{ContainerRanges, ManageError};
use crate::plan::{self, Compaction, Repair, Sizes, later_than};

impl ContainerRanges {
    /// The ranges into which the container would be split. `progress` is told how many more of its
    /// names have been read.
    pub async fn find(
        &self,
        sizes: &Sizes,
        progress: &dyn Fn(u64),
    ) -> Result<Vec<ShardRange>, ManageError> {
        self.find_after(&self.splittable_range()?, &[], sizes, progress).await
    }

    /// The ranges that start the split, with the container's own last. It keeps those that an
    /// earlier attempt, a sharder or Swift's tool has left, so that no second set overlaps them.
    pub async fn plan_split(
        &self,
        sizes: &Sizes,
        progress: &dyn Fn(u64),
    ) -> Result<Vec<ShardRange>, ManageError> {
        let mut own = self.splittable_range()?;
        if let Some(root) = &self.root {
            own = self.confirmed_by(root, &own).await?;
        }
        let mut ranges: Vec<_> = self.shards().cloned().collect();
        let gaps = plan::gaps(&ranges, &own.bounds);
        let is_tail = |gap: &Bounds| gap.upper == own.bounds.upper;
        if !gaps.iter().all(is_tail) || !plan::overlaps(&ranges).is_empty() {
            return Err(ManageError::NeedsRepair);
        } else if !gaps.is_empty() {
            ranges.extend(self.find_after(&own, &ranges, sizes, progress).await?);
        }
        if own.state != ShardState::Sharding || own.epoch.is_none() {
            let (objects, bytes) = self.totals();
            own.set_counts(objects, bytes, None, later_than(own.meta_timestamp, clock::now()));
            plan::enable(&mut own, clock::now());
        }
        ranges.push(own);
        Ok(ranges)
    }

    pub fn plan_compactions(&self, sizes: &Sizes) -> Result<Vec<Compaction>, ManageError> {
        self.check_is_whole_root()?;
        let Some(own) = &self.own else { return Err(ManageError::NotSharded) };
        match own.state {
            // It has its rows back, or soon will.
            ShardState::Active if own.epoch.is_some() => Ok(Vec::new()),
            ShardState::Sharded if self.has_faults() => Err(ManageError::NeedsRepair),
            ShardState::Sharded => Ok(plan::compactions(own, &self.others, sizes)),
            _ => Err(ManageError::NotSharded),
        }
    }

    pub fn plan_repair(&self, min_age: Duration) -> Result<Repair, ManageError> {
        self.check_is_whole_root()?;
        Ok(plan::repair(&self.own_or_assumed(), &self.others, min_age, clock::now()))
    }

    /// The names that no shard holds, apart from those whose ranges are still to be found.
    pub fn gaps(&self) -> Vec<Bounds> {
        let own = self.own.as_ref().filter(|_| self.root.is_none());
        own.map(|own| plan::root_gaps(own, &self.others)).unwrap_or_default()
    }

    pub fn has_faults(&self) -> bool {
        !self.gaps().is_empty() || !plan::overlaps(&self.others).is_empty()
    }

    /// Two changes that are planned without knowing of each other would overlap.
    fn check_is_whole_root(&self) -> Result<(), ManageError> {
        match (&self.root, self.failures().next()) {
            (Some(root), _) => Err(ManageError::NotRoot(root.parts().join("/"))),
            (None, Some(failure)) => Err(ManageError::Incomplete(failure.to_string())),
            (None, None) => Ok(()),
        }
    }

    /// A purged container's successor ignores ranges that are no later than the purge.
    fn now(&self) -> Timestamp {
        later_than(self.instance, clock::now())
    }

    fn own_or_assumed(&self) -> ShardRange {
        let name = self.name.parts().join("/");
        let assumed = || ShardRange::new(name, Bounds::default(), ShardState::Active, self.now());
        self.own.clone().unwrap_or_else(assumed)
    }

    fn splittable_range(&self) -> Result<ShardRange, ManageError> {
        let prefix = &self.client.rings().conf().constraints.auto_create_account_prefix;
        match self.own_state() {
            _ if !plan::may_be_split(&self.name.account, prefix) => Err(ManageError::Queue),
            _ if self.root.is_some() && self.own.is_none() => Err(ManageError::Unsettled),
            ShardState::Active if self.is_accepting(&Bounds::default()) => {
                Err(ManageError::Accepting)
            }
            ShardState::Active | ShardState::Sharding => Ok(self.own_or_assumed()),
            ShardState::Sharded if self.root.is_none() => Err(ManageError::Sharded),
            state => Err(ManageError::NotActive(state)),
        }
    }

    fn is_accepting(&self, bounds: &Bounds) -> bool {
        self.shards().any(|it| it.state == ShardState::Shrinking && it.bounds.overlaps(bounds))
    }

    /// A shard's range as its root has it too, since the root may have other plans for it.
    async fn confirmed_by(
        &self,
        root: &ListingName,
        own: &ShardRange,
    ) -> Result<ShardRange, ManageError> {
        let root = Self::read(&self.client, root).await?;
        let at_root = root.others.iter().find(|range| range.name == own.name);
        let at_root = at_root.filter(|range| range.timestamp == own.timestamp);
        let merged = own.merged(at_root.ok_or(ManageError::Unsettled)?);
        match merged.state {
            _ if root.is_accepting(&own.bounds) => Err(ManageError::Accepting),
            ShardState::Active | ShardState::Sharding => Ok(merged),
            state => Err(ManageError::NotActive(state)),
        }
    }

    async fn find_after(
        &self,
        own: &ShardRange,
        existing: &[ShardRange],
        sizes: &Sizes,
        progress: &dyn Fn(u64),
    ) -> Result<Vec<ShardRange>, ManageError> {
        let lower = existing.last().map_or(&own.bounds.lower, |last| &last.bounds.upper);
        let rest = Bounds::new(lower, &own.bounds.upper);
        let found = match self.scan(&rest, sizes, progress).await {
            // A split that has begun needs its last range, however small.
            Err(ManageError::TooSmall { objects, .. })
                if !existing.is_empty() || own.state == ShardState::Sharding =>
            {
                vec![plan::FoundRange { upper: rest.upper, objects }]
            }
            found => found?,
        };
        let root = self.root.as_ref().unwrap_or(&self.name);
        let prefix = &self.client.rings().conf().constraints.auto_create_account_prefix;
        let account = shards_account(prefix, &root.account);
        let at = self.now().max(own.created_at());
        Ok(plan::name_ranges(&account, &root.container, own, existing, found, at))
    }
}
