//! Tombstones for many objects at once, in the order of `publish`. Each step is one trip to the
//! device's threads, and a partition is locked and invalidated once.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::future::try_join_all;
use spinetail_protocol::Partition;
use spinetail_runtime::Workers;

use super::publish::target_partitions;
use super::tree::Tree;
use crate::device::active_writes::ActiveWrites;
use crate::device::dirs::open_dir;
use crate::device::io::PendingSync;
use crate::device::temp_file::TempFile;
use crate::device::unsynced::Unsynced;
use crate::engine::ExpiryRequest;
use crate::error::StoreError;
use crate::object::{FragmentSelector, Resolution};

type Tombstones = Arc<[(ExpiryRequest, TempFile)]>;

impl Tree {
    pub(super) async fn expire_batch(
        self: &Arc<Self>,
        writes: ActiveWrites,
        requests: Vec<ExpiryRequest>,
    ) -> Result<Vec<bool>, StoreError> {
        let tombstones: Tombstones = self
            .run(move |tree| requests.iter().map(|it| tree.create_tombstone_file(it)).collect())
            .await?;
        try_join_all(
            tombstones
                .iter()
                .map(|(_, temp_file)| self.device_io.sync(temp_file.unsynced(Vec::new()))),
        )
        .await?;
        let to_link = tombstones.clone();
        let linked = self
            .run(move |tree| {
                tree.device_io.with_ballast(|| tree.link_and_sync_tombstones(&writes, &to_link))
            })
            .await?;
        let is_expired: Vec<_> = linked.iter().map(Option::is_some).collect();
        try_join_all(linked.into_iter().flatten()).await?;
        let tree = self.clone();
        // The files are dropped there too: closing one that was not linked may wait for the disk.
        let clean_up = move || {
            for ((request, _), _) in tombstones.iter().zip(&is_expired).filter(|(_, it)| **it) {
                tree.clean_up(request.key, request.version());
                Workers::give_way();
            }
            is_expired
        };
        Ok(self.device_io.workers.run(clean_up).await)
    }

    fn create_tombstone_file(
        &self,
        request: &ExpiryRequest,
    ) -> Result<(ExpiryRequest, TempFile), StoreError> {
        let temp_file = self.create_metadata_file(request.version(), &request.metadata())?;
        Workers::give_way();
        Ok((request.clone(), temp_file))
    }

    /// Queues the sync of each tombstone that is linked, even if a later one fails.
    fn link_and_sync_tombstones(
        &self,
        writes: &ActiveWrites,
        tombstones: &Tombstones,
    ) -> Result<Vec<Option<PendingSync>>, StoreError> {
        let mut linked: Vec<_> = tombstones.iter().map(|_| None).collect();
        let outcome = self.link_tombstones(writes, tombstones, &mut linked);
        let syncs = linked.into_iter().map(|linked| Some(self.device_io.sync(linked?))).collect();
        outcome.and(Ok(syncs))
    }

    /// Skips each object that is being written by the time we hold its partition's lock.
    fn link_tombstones(
        &self,
        writes: &ActiveWrites,
        tombstones: &Tombstones,
        linked: &mut [Option<Unsynced>],
    ) -> Result<(), StoreError> {
        self.device_io.check_present()?;
        let mut by_partition = BTreeMap::<(bool, Partition), Vec<usize>>::new();
        for (at, (request, _)) in tombstones.iter().enumerate() {
            let key = request.key;
            // The object's own partition comes first, and decides for the next power's too.
            target_partitions(key)
                .for_each(|it| by_partition.entry((it != key.partition, it)).or_default().push(at));
        }
        for ((is_next, partition), members) in by_partition {
            let lock = self.lock(partition)?;
            lock.invalidate(
                &members.iter().map(|&at| tombstones[at].0.key.hash.suffix()).collect::<Vec<_>>(),
            )?;
            for at in members {
                let (request, temp_file) = &tombstones[at];
                let is_due = if is_next {
                    linked[at].is_some()
                } else {
                    !writes.contains(request.key.hash) && self.is_unchanged(request)?
                };
                if is_due {
                    let unsynced_link = self.device_io.unsynced_links.begin(request.key.hash);
                    temp_file.link(
                        &self
                            .hash_dir(partition, request.key.hash)
                            .join(request.version().to_string()),
                    )?;
                    linked[at] = Some(
                        temp_file
                            .unsynced(self.changed_paths(request.key))
                            .with_write(unsynced_link),
                    );
                }
            }
        }
        Ok(())
    }

    /// Whether the object is as the caller read it. Our own tombstone counts too, because linking
    /// starts again after it has met a lock or a full device.
    fn is_unchanged(&self, request: &ExpiryRequest) -> Result<bool, StoreError> {
        let path = self.hash_dir(request.key.partition, request.key.hash);
        let Some(dir) = open_dir(&path)? else { return Ok(false) };
        let found =
            Resolution::of(&self.list(dir, &path)?.versions(), &FragmentSelector::default());
        Ok(request.applies_to(&found) || found.tombstone == Some(request.version()))
    }
}
