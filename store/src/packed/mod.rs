//! The `packed` engine: a log of append-only volumes, and an index that can be rebuilt from them.
//!
//! Cores encode and sum what they store, and queue it. One of the device's threads turns the queue
//! into rounds of one write and one sync, while another checkpoints the index behind it. Cores read
//! the volumes themselves. `docs/formats.md` has the bytes and the commit order.

mod active;
mod change;
mod compact;
mod content;
mod db;
mod edit;
mod expire_batch;
mod extent;
mod format;
#[cfg(feature = "fuzzing")]
pub(crate) mod fuzzing;
mod hashes;
mod index;
mod inspect;
mod key;
mod log;
mod overlay;
mod payload;
mod quarantine;
mod read;
mod replay;
mod round;
mod salvage;
mod sample;
mod shelf;
mod upload;
mod usage;
mod volumes;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use async_trait::async_trait;
use bytes::Bytes;
use spinetail_protocol::{Partition, PolicyIndex, Suffix, Timestamp};
use spinetail_runtime::clock::Throttle;
use spinetail_runtime::{GroupCommit, oneshot};

use self::compact::Effort;
use self::edit::Edit;
use self::extent::Extent;
use self::hashes::Surveyed;
pub(crate) use self::inspect::inspect;
use self::key::Key;
use self::log::Priority;
use self::round::Request;
pub(crate) use self::salvage::{VolumeRecord, leading_metadata, records_in_volume};
pub(crate) use self::sample::{check_formats, sample_names};
use self::shelf::VolumeStore;
use self::upload::PackedUpload;
use crate::damage_guard::QuarantineCause;
use crate::disk::DeviceIo;
use crate::error::{IoContext, if_present};
use crate::{
    Compacted, DamageGuard, Engine, ExpiryRequest, Found, FragmentSelector, Metadata, ObjectKey,
    ObjectStore, ObjectVersions, PartPower, Removal, Scheme, StoreError, SuffixHashes, Upload,
    Version, VolumeUsage,
};

/// A long list of removals goes in pieces, so that other writes get their turn.
const MAX_EDITS_PER_REQUEST: usize = 1024;

/// Not under `objects[-N]`, where Swift's reconstructor deletes whatever is no partition.
pub(crate) fn directory(disk: &DeviceIo, policy: PolicyIndex) -> PathBuf {
    disk.path.join(policy.qualify("packed"))
}

pub(crate) fn holds_volumes(dir: &Path) -> Result<bool, StoreError> {
    Ok(!volumes::list(dir)?.is_empty())
}

/// Removes a policy's volumes, all or none of them: a part could hold versions that the rest had ended.
pub(crate) fn discard(disk: &DeviceIo, policy: PolicyIndex) -> Result<(), StoreError> {
    let dir = directory(disk, policy);
    let doomed = dir.with_extension("discarded");
    let remove = || if_present(fs::remove_dir_all(&doomed)).doing("remove", &doomed).map(drop);
    remove()?;
    if_present(fs::rename(&dir, &doomed)).doing("rename", &dir)?;
    active::sync_dir(disk, &disk.path)?;
    remove()
}

#[derive(Clone)]
pub(crate) struct PackedEngine(Arc<Shared>);

struct Shared {
    shelf: Arc<VolumeStore>,
    rounds: GroupCommit<Request>,
    /// Held through a compaction pass. True once the extents of earlier runs have been looked over.
    compacting: futures::lock::Mutex<bool>,
}

impl PackedEngine {
    /// Replays the log's tail. This blocks.
    pub(crate) fn open(
        disk: Arc<DeviceIo>,
        policy: PolicyIndex,
        scheme: Scheme,
    ) -> Result<Self, StoreError> {
        let shelf = Arc::new(VolumeStore::open(disk, policy, scheme)?);
        let server = shelf.clone();
        let rounds = GroupCommit::new(shelf.disk.workers.clone(), move |requests| {
            server.serve(requests);
            Ok(())
        });
        Ok(Self(Arc::new(Shared { shelf, rounds, compacting: false.into() })))
    }

    fn key(&self, place: ObjectKey) -> Key {
        self.0.shelf.partitioning().key(place)
    }

    /// Returns once the edits would survive a power cut, and show to every core.
    async fn submit(
        &self,
        edits: Vec<(Key, Edit)>,
        priority: Priority,
        extent: Option<Extent>,
    ) -> Result<(), StoreError> {
        if edits.is_empty() {
            return Ok(());
        }
        // Each request has an outcome of its own, so the batch's is of no interest.
        let (reply, outcome) = oneshot();
        drop(self.0.rounds.commit(Request { edits, priority, extent, reply }));
        let abandoned =
            |_| Err(self.0.shelf.disk.fail(io::Error::other("a round of the log panicked")));
        outcome.await.unwrap_or_else(abandoned)
    }

    async fn delete_each(
        &self,
        edits: impl Iterator<Item = (Key, Edit)>,
    ) -> Result<(), StoreError> {
        let mut edits = edits.peekable();
        while edits.peek().is_some() {
            let some = edits.by_ref().take(MAX_EDITS_PER_REQUEST).collect();
            self.submit(some, Priority::Delete, None).await?;
        }
        Ok(())
    }

    /// The answer stands even if there is no room to note that its garbage is gone.
    async fn swept<T>(&self, (answer, littered): Surveyed<T>) -> Result<T, StoreError> {
        match self.delete_each(littered.into_iter().map(|key| (key, Edit::Sweep))).await {
            Ok(()) | Err(StoreError::NoSpace) => Ok(answer),
            Err(error) => Err(error),
        }
    }
}

#[async_trait(?Send)]
impl Engine for PackedEngine {
    fn scheme(&self) -> Scheme {
        self.0.shelf.scheme
    }

    fn damage_guard(&self) -> &Arc<DamageGuard> {
        &self.0.shelf.disk.damage_guard
    }

    async fn open(&self, place: ObjectKey, wish: &FragmentSelector) -> Result<Found, StoreError> {
        self.find(self.key(place), wish, read::Via::Cache).await
    }

    async fn open_cold(
        &self,
        place: ObjectKey,
        wish: &FragmentSelector,
    ) -> Result<Found, StoreError> {
        self.find(self.key(place), wish, read::Via::Disk).await
    }

    async fn quarantine(
        &self,
        place: ObjectKey,
        version: Version,
        why: String,
    ) -> Result<(), StoreError> {
        let why = StoreError::Damaged(why).to_string();
        self.quarantine_version(self.key(place), version, QuarantineCause::Damage, &why).await
    }

    async fn quarantine_orphan(
        &self,
        key: ObjectKey,
        version: Version,
        why: String,
    ) -> Result<(), StoreError> {
        self.quarantine_version(self.key(key), version, QuarantineCause::Orphan, &why).await
    }

    async fn begin(
        &self,
        place: ObjectKey,
        length: Option<u64>,
    ) -> Result<Box<dyn Upload>, StoreError> {
        self.0.shelf.disk.claim_space(length.unwrap_or(0)).await?;
        Ok(Box::new(PackedUpload::new(self.clone(), self.key(place), length)))
    }

    async fn mark(
        &self,
        place: ObjectKey,
        version: Version,
        metadata: Metadata,
    ) -> Result<(), StoreError> {
        self.0.shelf.disk.claim_mark(version.kind).await?;
        let upload = Box::new(PackedUpload::new(self.clone(), self.key(place), Some(0)));
        upload.publish(Bytes::new(), version, metadata).await
    }

    async fn expire_batch(
        &self,
        device: &ObjectStore,
        burials: Vec<ExpiryRequest>,
    ) -> Result<Vec<bool>, StoreError> {
        self.bury_all(&device.writes, burials).await
    }

    async fn commit(
        &self,
        place: ObjectKey,
        timestamp: Timestamp,
        index: u8,
    ) -> Result<(), StoreError> {
        let edit = (self.key(place), Edit::Commit { timestamp, index });
        self.submit(vec![edit], Priority::Delete, None).await
    }

    async fn suffix_hashes(&self, partition: Partition) -> Result<SuffixHashes, StoreError> {
        self.swept(self.0.shelf.run(move |shelf| shelf.suffix_hashes(partition)).await?).await
    }

    /// No other program writes to volumes.
    async fn invalidate(&self, _: Partition, _: Vec<Suffix>) -> Result<(), StoreError> {
        Ok(())
    }

    async fn partitions(&self) -> Result<Vec<Partition>, StoreError> {
        let stored = self.0.shelf.run(|shelf| shelf.index.partitions()).await?;
        let partitioning = self.0.shelf.partitioning();
        Ok(stored.into_iter().flat_map(|stored| partitioning.heirs(stored)).collect())
    }

    async fn list_versions(
        &self,
        partition: Partition,
        suffixes: Vec<Suffix>,
    ) -> Result<Vec<ObjectVersions>, StoreError> {
        self.swept(self.0.shelf.run(move |shelf| shelf.list_versions(partition, &suffixes)).await?)
            .await
    }

    async fn remove(&self, partition: Partition, removals: Vec<Removal>) -> Result<(), StoreError> {
        let stored = self.0.shelf.partitioning().stored(partition);
        let edit =
            |removal: Removal| (Key::new(stored, removal.judged.hash), Edit::Remove(removal));
        self.delete_each(removals.into_iter().map(edit)).await
    }

    async fn marked(
        &self,
        place: ObjectKey,
        version: Version,
    ) -> Result<Option<Metadata>, StoreError> {
        self.metadata(self.key(place), version).await
    }

    fn follow_ring(&self, power: PartPower) {
        self.0.shelf.follow_ring(power);
    }

    async fn compact(&self, throttle: &Throttle) -> Result<Compacted, StoreError> {
        self.compact_volumes(Effort::Routine, throttle).await
    }

    fn volume_usage(&self) -> Option<VolumeUsage> {
        Some(self.0.shelf.log.lock().tail.usage.totals())
    }

    async fn compact_all(&self) -> Result<bool, StoreError> {
        let dead_bytes = || self.0.shelf.run(|shelf| Ok(shelf.log.lock().tail.usage.dead_bytes()));
        let before = dead_bytes().await?;
        match self.compact_volumes(Effort::Utmost, &Throttle::new(0.0)).await {
            Ok(_) | Err(StoreError::NoSpace) => Ok(dead_bytes().await? < before),
            Err(error) => Err(error),
        }
    }
}
