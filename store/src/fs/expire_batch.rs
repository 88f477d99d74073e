//! Tombstones for many objects at once, in the order of `publish`. Each step is one trip to the
//! device's threads, and a partition is locked and invalidated once.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::future::try_join_all;
use spinetail_protocol::Partition;
use spinetail_runtime::Workers;

use super::publish::targets;
use super::tree::{Tree, open_dir};
use crate::disk::Syncing;
use crate::draft::TempFile;
use crate::unsynced::Unsynced;
use crate::writes::Writes;
use crate::{ExpiryRequest, FragmentSelector, Resolution, StoreError};

type Drafts = Arc<[(ExpiryRequest, TempFile)]>;

impl Tree {
    pub(super) async fn expire_batch(
        self: &Arc<Self>,
        writes: Writes,
        burials: Vec<ExpiryRequest>,
    ) -> Result<Vec<bool>, StoreError> {
        let drafts: Drafts = self
            .run(move |tree| burials.iter().map(|it| tree.draft_tombstone(it)).collect())
            .await?;
        try_join_all(drafts.iter().map(|(_, draft)| self.disk.sync(draft.unsynced(Vec::new()))))
            .await?;
        let to_link = drafts.clone();
        let linked = self
            .run(move |tree| tree.disk.even_if_full(|| tree.name_tombstones(&writes, &to_link)))
            .await?;
        let is_buried: Vec<_> = linked.iter().map(Option::is_some).collect();
        try_join_all(linked.into_iter().flatten()).await?;
        let buried = drafts.iter().zip(&is_buried).filter(|(_, is_buried)| **is_buried);
        let written = buried.map(|((burial, _), _)| (burial.place, burial.version())).collect();
        // An unused draft is freed as it is closed, which is no work for a core.
        self.disk.workers.start(move || drop(drafts));
        self.clean_up(written).await;
        Ok(is_buried)
    }

    fn draft_tombstone(
        &self,
        burial: &ExpiryRequest,
    ) -> Result<(ExpiryRequest, TempFile), StoreError> {
        let draft = self.draft_mark(burial.version(), &burial.metadata())?;
        Workers::give_way();
        Ok((burial.clone(), draft))
    }

    /// Queues the sync of each tombstone that is linked, even if a later one fails.
    fn name_tombstones(
        &self,
        writes: &Writes,
        drafts: &Drafts,
    ) -> Result<Vec<Option<Syncing>>, StoreError> {
        let mut linked: Vec<_> = drafts.iter().map(|_| None).collect();
        let outcome = self.link_tombstones(writes, drafts, &mut linked);
        let syncs = linked.into_iter().map(|linked| Some(self.disk.sync(linked?))).collect();
        outcome.and(Ok(syncs))
    }

    /// A write that has begun by the time we hold the partition's lock keeps its object.
    fn link_tombstones(
        &self,
        writes: &Writes,
        drafts: &Drafts,
        linked: &mut [Option<Unsynced>],
    ) -> Result<(), StoreError> {
        self.disk.check_present()?;
        let mut by_partition = BTreeMap::<(bool, Partition), Vec<usize>>::new();
        for (at, (ExpiryRequest { place, .. }, _)) in drafts.iter().enumerate() {
            // The object's own partition comes first, and decides for the next power's too.
            targets(*place).for_each(|it| {
                by_partition.entry((it != place.partition, it)).or_default().push(at)
            });
        }
        for ((is_next, partition), members) in by_partition {
            let lock = self.lock(partition)?;
            lock.invalidate(
                &members.iter().map(|&at| drafts[at].0.place.hash.suffix()).collect::<Vec<_>>(),
            )?;
            for at in members {
                let (burial, draft) = &drafts[at];
                let is_due = if is_next {
                    linked[at].is_some()
                } else {
                    !writes.contains(burial.place.hash) && self.is_as_judged(burial)?
                };
                if is_due {
                    let naming = self.disk.namings.begin(burial.place.hash);
                    draft.link(
                        &self
                            .hash_dir(partition, burial.place.hash)
                            .join(burial.version().to_string()),
                    )?;
                    linked[at] =
                        Some(draft.unsynced(self.changed_paths(burial.place)).ending(naming));
                }
            }
        }
        Ok(())
    }

    /// The linking starts again after it has met a lock or a full device, and then finds its own tombstone.
    fn is_as_judged(&self, burial: &ExpiryRequest) -> Result<bool, StoreError> {
        let path = self.hash_dir(burial.place.partition, burial.place.hash);
        let Some(dir) = open_dir(&path)? else { return Ok(false) };
        let found =
            Resolution::of(&self.list(dir, &path)?.versions(), &FragmentSelector::default());
        Ok(burial.applies_to(&found) || found.tombstone == Some(burial.version()))
    }
}
