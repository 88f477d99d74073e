//! The `packed` engine: a log of append-only volumes, and an index that can be rebuilt from them.
//!
//! The volumes in `packed[-N]/`, in the order of their numbers, form one log. Cores encode and
//! checksum what they store, write large payloads to the volume themselves, and queue the edits.
//! One of the device's threads turns the queue into batches of one write and one sync, while another
//! checkpoints the index. Cores look rows up and read the volumes themselves. `format`, `change`,
//! `payload`, `key`, `extent` and `db` document the bytes.
//!
//! # Commit orders
//!
//! - **New volume** (`active`): write the header under a temporary name, sync, rename, and sync the
//!   directory.
//! - **Write** (`upload`, `payload_write`, `payload_stream`, `group_commit`): if there is an extent, write it unnamed,
//!   link it, and sync it and its directories. If the payload is large, write it apart in the volume.
//!   Append the batch's records, `fdatasync`, publish the changes in memory, and acknowledge. The
//!   extents of removed versions are unlinked after that sync. A sync marker follows with the next
//!   batch, or by itself if none comes (`marker`).
//! - **Seal** (`active`): sync the records, append the directory, cut off the spare space, and
//!   sync. A volume is sealed before any record is written to the next.
//! - **Start** (`replay`): sync each unsealed volume, drop it from the page cache, and scan it. Seal
//!   it unless it is damaged, then replay the log from the index's watermark. Writes go to a new
//!   volume.
//! - **Checkpoint** and **compaction**: see `db` and `compact`.

mod active;
mod change;
mod compact;
mod content;
mod db;
mod edit;
mod engine;
mod expire_batch;
mod extent;
mod file_handle;
mod format;
#[cfg(feature = "fuzzing")]
pub(crate) mod fuzzing;
mod group_commit;
mod hash_cache;
mod hashes;
mod hot_cache;
mod index;
mod inspect;
mod key;
mod layout;
mod load;
mod log;
mod marker;
mod open_volumes;
mod overlay;
mod payload;
mod payload_stream;
mod payload_write;
mod quarantine;
mod read;
mod recent_writes;
mod records;
mod replay;
mod salvage;
mod sample;
mod scan;
mod space;
mod upload;
mod usage;
mod volume_file;
mod volume_store;
mod volumes;

use std::fs;
use std::path::Path;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use spinetail_protocol::{Partition, PolicyIndex, Suffix, Timestamp};
use spinetail_runtime::clock::Throttle;

use self::compact::Effort;
use self::edit::Edit;
use self::key::RowKey;
use self::load::Purpose;
use self::log::Priority;
use self::upload::PackedUpload;
use crate::device::active_writes::ActiveWrites;
use crate::device::damage_guard::{DamageGuard, QuarantineCause};
use crate::device::io::DeviceIo;
use crate::engine::{
    Compacted, Engine, ExpiryRequest, Found, ObjectKey, ObjectVersions, PartPower, Removal, Upload,
    VolumeUsage,
};
use crate::error::{IoContext, StoreError, if_present};
use crate::object::{FragmentSelector, Metadata, Scheme, SuffixHashes, Version};

pub(crate) use self::engine::PackedEngine;
pub(crate) use self::inspect::inspect;
pub(crate) use self::salvage::{VolumeRecord, leading_metadata, records_in_volume};
pub(crate) use self::sample::{check_formats, sample_names};

pub(crate) fn holds_volumes(dir: &Path) -> Result<bool, StoreError> {
    Ok(!volumes::list(dir)?.is_empty())
}

/// Removes all of a policy's volumes or none. If only some remained, they could hold versions that
/// the others had removed.
pub(crate) fn discard(device_io: &DeviceIo, policy: PolicyIndex) -> Result<(), StoreError> {
    let dir = volumes::directory(device_io, policy);
    let discarded = dir.with_extension("discarded");
    let remove =
        || if_present(fs::remove_dir_all(&discarded)).doing("remove", &discarded).map(drop);
    remove()?;
    if_present(fs::rename(&dir, &discarded)).doing("rename", &dir)?;
    active::sync_dir(device_io, &device_io.path)?;
    remove()
}

#[async_trait(?Send)]
impl Engine for PackedEngine {
    fn scheme(&self) -> Scheme {
        self.0.store.scheme
    }

    fn damage_guard(&self) -> &Arc<DamageGuard> {
        &self.0.store.device_io.damage_guard
    }

    async fn open(
        &self,
        object_key: ObjectKey,
        selector: &FragmentSelector,
    ) -> Result<Found, StoreError> {
        self.find(self.key(object_key), selector, Purpose::Metadata).await
    }

    async fn open_whole(
        &self,
        object_key: ObjectKey,
        selector: &FragmentSelector,
    ) -> Result<Found, StoreError> {
        self.find(self.key(object_key), selector, Purpose::WholeContent).await
    }

    async fn open_cold(
        &self,
        object_key: ObjectKey,
        selector: &FragmentSelector,
    ) -> Result<Found, StoreError> {
        self.find(self.key(object_key), selector, Purpose::Scrub).await
    }

    async fn quarantine(
        &self,
        object_key: ObjectKey,
        version: Version,
        why: String,
    ) -> Result<(), StoreError> {
        let why = StoreError::Damaged(why).to_string();
        self.quarantine_version(self.key(object_key), version, QuarantineCause::Damage, &why).await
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
        object_key: ObjectKey,
        length: Option<u64>,
    ) -> Result<Box<dyn Upload>, StoreError> {
        self.0.store.device_io.claim_space(length.unwrap_or(0)).await?;
        Ok(Box::new(PackedUpload::new(self.on_this_core(), self.key(object_key), length)))
    }

    async fn write_metadata(
        &self,
        object_key: ObjectKey,
        version: Version,
        metadata: Metadata,
    ) -> Result<(), StoreError> {
        self.0.store.device_io.claim_space_for_metadata(version.kind).await?;
        let upload =
            Box::new(PackedUpload::new(self.on_this_core(), self.key(object_key), Some(0)));
        upload.publish(Bytes::new(), version, metadata).await
    }

    async fn expire_batch(
        &self,
        device: &dyn AsRef<ActiveWrites>,
        requests: Vec<ExpiryRequest>,
    ) -> Result<Vec<bool>, StoreError> {
        self.write_tombstones(device.as_ref(), requests).await
    }

    async fn commit(
        &self,
        object_key: ObjectKey,
        timestamp: Timestamp,
        index: u8,
    ) -> Result<(), StoreError> {
        let edit = (self.key(object_key), Edit::Commit { timestamp, index });
        self.submit(vec![edit], Priority::Delete).await
    }

    async fn suffix_hashes(&self, partition: Partition) -> Result<SuffixHashes, StoreError> {
        self.remove_garbage(self.0.store.run(move |store| store.suffix_hashes(partition)).await?)
            .await
    }

    /// No other program writes to volumes.
    async fn invalidate(&self, _: Partition, _: Vec<Suffix>) -> Result<(), StoreError> {
        Ok(())
    }

    async fn partitions(&self) -> Result<Vec<Partition>, StoreError> {
        let stored = self.0.store.run(|store| store.index.partitions()).await?;
        let partitioning = self.0.store.partitioning();
        Ok(stored.into_iter().flat_map(|stored| partitioning.ring_partitions(stored)).collect())
    }

    async fn list_versions(
        &self,
        partition: Partition,
        suffixes: Vec<Suffix>,
    ) -> Result<Vec<ObjectVersions>, StoreError> {
        self.remove_garbage(
            self.0.store.run(move |store| store.list_versions(partition, &suffixes)).await?,
        )
        .await
    }

    async fn remove(&self, partition: Partition, removals: Vec<Removal>) -> Result<(), StoreError> {
        let stored = self.0.store.partitioning().stored(partition);
        let edit =
            |removal: Removal| (RowKey::new(stored, removal.observed.hash), Edit::Remove(removal));
        self.delete_each(removals.into_iter().map(edit)).await
    }

    async fn read_metadata(
        &self,
        object_key: ObjectKey,
        version: Version,
    ) -> Result<Option<Metadata>, StoreError> {
        self.metadata(self.key(object_key), version).await
    }

    fn follow_ring(&self, power: PartPower) {
        self.0.store.follow_ring(power);
    }

    async fn compact(&self, throttle: &Throttle) -> Result<Compacted, StoreError> {
        self.compact_volumes(Effort::Routine, throttle).await
    }

    fn volume_usage(&self) -> Option<VolumeUsage> {
        Some(self.0.store.log.lock().tail.usage.totals())
    }

    async fn compact_all(&self) -> Result<bool, StoreError> {
        let dead_bytes = || self.0.store.run(|store| Ok(store.log.lock().tail.usage.dead_bytes()));
        let before = dead_bytes().await?;
        match self.compact_volumes(Effort::Full, &Throttle::new(0.0)).await {
            Ok(_) | Err(StoreError::NoSpace) => Ok(dead_bytes().await? < before),
            Err(error) => Err(error),
        }
    }
}
