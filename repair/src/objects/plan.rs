//! Works out, for each partition on the device, what goes to whom.

use std::collections::BTreeMap;

use futures::{StreamExt, stream};
use spinetail_protocol::{Partition, Suffix};
use spinetail_ring::RingDevice;
use spinetail_runtime::Tally;
use spinetail_store::{Scheme, StoreError};

use super::batches::{Batches, SUFFIXES_PER_LISTING};
use super::pass::Pass;
use super::peer::TASKS_PER_PEER;
use super::revert::Handoff;
use super::sync_set::SyncSet;
use super::task::SyncTask;

#[derive(Default)]
pub(super) struct Plan {
    pub handoffs: Vec<Handoff>,
    pub syncs: Vec<SyncTask>,
}

/// The primaries that the one at `own` rebuilds for: its two neighbours, and the one opposite.
fn partners(own: usize, count: usize) -> Vec<usize> {
    let mut partners = [count - 1, 1, count / 2].map(|step| (own + step) % count).to_vec();
    partners.sort_unstable();
    partners.dedup();
    partners.retain(|&partner| partner != own);
    partners
}

/// The fragment index of the primary, or of the handoff, at `position`.
pub(super) fn index_at(position: usize, scheme: Scheme) -> Option<u8> {
    let Scheme::Coded { fragments } = scheme else { return None };
    Some((position % usize::from(fragments)) as u8)
}

impl Pass<'_> {
    pub(super) async fn plan(&self, mut partitions: Vec<Partition>) -> (Plan, Tally) {
        // So that passes that are cut short don't always miss the same ones.
        fastrand::shuffle(&mut partitions);
        let mut whole = Plan::default();
        let mut tally = Tally::default();
        let plan = async |partition| (partition, self.plan_partition(partition).await);
        let mut plans = stream::iter(partitions).map(plan).buffer_unordered(TASKS_PER_PEER);
        while let Some((partition, plan)) = plans.next().await {
            match plan {
                Ok(Some(plan)) => {
                    whole.handoffs.extend(plan.handoffs);
                    whole.syncs.extend(plan.syncs);
                }
                Ok(None) => {
                    let why =
                        "holds objects but is not in the ring; check the ring's partition power";
                    tally += Tally::failure(format_args!("partition {partition} {why}"));
                }
                Err(error) => tally += Tally::failure(error),
            }
        }
        (whole, tally)
    }

    /// `None` for a partition that holds objects and has no primaries.
    async fn plan_partition(&self, partition: Partition) -> Result<Option<Plan>, StoreError> {
        let primaries = self.ring.primaries(partition);
        let scheme = self.engine.scheme();
        if primaries.is_empty() {
            return Ok(self.clear_unless_content(partition).await?.then(Plan::default));
        }
        let is_own = |device: &RingDevice| self.own_ids.contains(&device.id);
        let own = primaries.iter().position(|device| is_own(device));
        let tasks = |sync_set, is_chosen: &dyn Fn(usize) -> bool| -> Vec<SyncTask> {
            let chosen =
                primaries.iter().enumerate().filter(|(at, it)| is_chosen(*at) && !is_own(it));
            let index = |at| index_at(at, scheme).filter(|_| sync_set != SyncSet::Tombstones);
            let task =
                |(at, it)| SyncTask { partition, sync_set, peer: self.peer(it), index: index(at) };
            chosen.map(|(at, device)| task((at, *device))).collect()
        };
        let own_index = own.and_then(|own| index_at(own, scheme));
        let mut plan = Plan::default();
        if let Some(own) = own {
            let partners = partners(own, primaries.len());
            plan.syncs = match own_index {
                None => tasks(SyncSet::Replicas, &|_| true),
                Some(index) => tasks(SyncSet::Own(index), &|at| partners.contains(&at)),
            };
        }
        for (sync_set, suffixes) in self.handoff_sets(partition, own.is_some(), own_index).await? {
            let is_target =
                |at| sync_set.index().is_none() || sync_set.index() == index_at(at, scheme);
            plan.handoffs.extend(Handoff::new(
                tasks(sync_set, &is_target),
                suffixes,
                own.is_some(),
            ));
        }
        if own.is_none() && plan.handoffs.is_empty() {
            // This takes away what is left of an empty partition.
            self.engine.remove(partition, Vec::new()).await?;
        }
        Ok(Some(plan))
    }

    /// Removes `partition` if it is empty. Tombstones keep it until they are reclaimed. Returns
    /// false if it holds a replica or a fragment.
    async fn clear_unless_content(&self, partition: Partition) -> Result<bool, StoreError> {
        // The cached hashes of a partition that no peer compares can't be relied on.
        let all: Vec<_> = (0..).map_while(Suffix::new).collect();
        for suffixes in all.chunks(SUFFIXES_PER_LISTING) {
            let objects = self.engine.list_versions(partition, suffixes.into()).await?;
            if objects.iter().flat_map(|it| &it.versions).any(|it| it.kind.has_content()) {
                return Ok(false);
            }
        }
        self.engine.remove(partition, Vec::new()).await.map(|()| true)
    }

    /// What the device holds of `partition` but should not, and under which suffixes.
    async fn handoff_sets(
        &self,
        partition: Partition,
        is_primary: bool,
        own_index: Option<u8>,
    ) -> Result<Vec<(SyncSet, Vec<Suffix>)>, StoreError> {
        let is_coded = self.engine.scheme() != Scheme::Replicated;
        if is_primary && !is_coded {
            return Ok(Vec::new());
        }
        let hashes = self.engine.suffix_hashes(partition).await?.0;
        let mut by_index = BTreeMap::<_, Vec<_>>::new();
        for (&suffix, hash) in &hashes {
            hash.0.keys().for_each(|&index| by_index.entry(index).or_default().push(suffix));
        }
        let mut handoff_sets = Vec::new();
        for (index, suffixes) in by_index {
            handoff_sets.push(match index {
                Some(index) if Some(index) != own_index => (SyncSet::Misplaced(index), suffixes),
                _ if is_primary => continue,
                _ if is_coded => {
                    (SyncSet::Tombstones, self.with_tombstones(partition, &suffixes).await?)
                }
                _ => (SyncSet::Replicas, suffixes),
            });
        }
        Ok(handoff_sets)
    }

    async fn with_tombstones(
        &self,
        partition: Partition,
        suffixes: &[Suffix],
    ) -> Result<Vec<Suffix>, StoreError> {
        let mut batches = Batches::new(&**self.engine, partition, SyncSet::Tombstones, suffixes);
        let mut found = Vec::new();
        while let Some(items) = batches.next().await? {
            found.extend(items.iter().map(|item| item.offer.hash.suffix()));
            found.dedup();
        }
        Ok(found)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_primarys_partners_are_its_neighbours_and_its_opposite() {
        assert_eq!(partners(0, 6), [1, 3, 5]);
        assert_eq!(partners(2, 3), [0, 1]);
        assert_eq!(partners(1, 2), [0]);
        assert_eq!(partners(0, 1), [0; 0]);
    }
}
