//! The [`Engine`] trait: what the node needs from a layout of objects on a device.

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use spinetail_protocol::{NameHash, ObjectName, Partition, Suffix, Timestamp};
use spinetail_ring::Ring;
use spinetail_runtime::clock::Throttle;

use crate::device::active_writes::ActiveWrites;
use crate::device::damage_guard::DamageGuard;
use crate::error::StoreError;
use crate::object::{
    FragmentSelector, Kind, Metadata, Object, Resolution, Scheme, SuffixHashes, Version,
};

/// Where an object is kept under one policy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ObjectKey {
    pub partition: Partition,
    pub hash: NameHash,
    /// While the ring's partition power is being raised, a write must show under this power too.
    pub next_part_power: Option<u8>,
}

impl ObjectKey {
    pub fn new(partition: Partition, hash: NameHash) -> Self {
        Self { partition, hash, next_part_power: None }
    }
}

pub enum Found {
    Nothing,
    Tombstone(Timestamp),
    Object(Arc<Object>, Box<dyn Content>),
}

/// The versions that a device has of one object.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ObjectVersions {
    pub hash: NameHash,
    pub versions: Vec<Version>,
}

/// A request to remove versions that other devices are known to have.
#[derive(Clone, Debug)]
pub struct Removal {
    /// All versions that the device had of the object when the caller decided to remove some.
    pub observed: ObjectVersions,
    /// The versions to remove.
    pub to_remove: Vec<Version>,
}

impl From<ObjectVersions> for Removal {
    fn from(observed: ObjectVersions) -> Self {
        Self { to_remove: observed.versions.clone(), observed }
    }
}

impl Removal {
    /// The versions to remove, given those that are `present` now. If a POST has arrived meanwhile,
    /// none is removed, because metadata is replicated only together with its data.
    pub(crate) fn versions_to_remove(&self, present: &[Version]) -> &[Version] {
        let is_new_post = |version: &Version| {
            matches!(version.kind, Kind::Meta { .. }) && !self.observed.versions.contains(version)
        };
        if present.iter().any(is_new_post) { &[] } else { &self.to_remove }
    }
}

/// A request to replace an expired object with a tombstone. It is skipped if the object has changed
/// since the caller read it, or is being written.
#[derive(Clone, Debug)]
pub struct ExpiryRequest {
    pub key: ObjectKey,
    pub name: ObjectName,
    /// The timestamp of the object's metadata when the caller read it.
    pub updated: Timestamp,
    /// The tombstone's timestamp.
    pub at: Timestamp,
}

impl ExpiryRequest {
    pub(crate) fn version(&self) -> Version {
        Kind::Tombstone.at(self.at)
    }

    /// Whether the object is still as the caller read it.
    pub(crate) fn applies_to(&self, found: &Resolution) -> bool {
        found.data.is_some()
            && found.meta.or(found.data).map(|it| it.timestamp) == Some(self.updated)
    }

    pub(crate) fn metadata(&self) -> Metadata {
        Metadata::tombstone(self.name.clone(), self.at)
    }
}

/// The size of a policy's ring, and the size that it is growing to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PartPower {
    pub(crate) current: u8,
    pub(crate) next: Option<u8>,
}

impl PartPower {
    pub fn of(ring: &Ring) -> Self {
        Self { current: ring.part_power(), next: ring.next_part_power() }
    }
}

/// The volumes of one packed policy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct VolumeUsage {
    pub volumes: u64,
    pub live_bytes: u64,
    /// What compaction can give back.
    pub dead_bytes: u64,
}

/// What a compaction pass did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Compacted {
    pub volumes: u64,
    pub moved_bytes: u64,
}

/// One policy's objects on one device. All cores share it, and none waits for the disk in it.
///
/// A write that has returned survives a power cut. Engines store any version they are given:
/// which one counts is for [`crate::object::Resolution`] to say, so racing writes need no lock.
#[async_trait(?Send)]
pub trait Engine: Send + Sync {
    fn scheme(&self) -> Scheme;

    /// The guard of the engine's device.
    fn damage_guard(&self) -> &Arc<DamageGuard>;

    /// An object whose metadata is damaged is quarantined, and found as nothing.
    async fn open(&self, key: ObjectKey, selector: &FragmentSelector) -> Result<Found, StoreError>;

    /// Like [`Self::open`], for a caller that is going to read all of the content. An engine may
    /// then read it together with the metadata.
    async fn open_whole(
        &self,
        key: ObjectKey,
        selector: &FragmentSelector,
    ) -> Result<Found, StoreError> {
        self.open(key, selector).await
    }

    /// Like [`Self::open`], for the scrub: the content comes from the disk, whatever is cached,
    /// and is read ahead of a reader that takes it in order.
    async fn open_cold(
        &self,
        key: ObjectKey,
        selector: &FragmentSelector,
    ) -> Result<Found, StoreError>;

    /// Quarantines a version that the caller has found damaged, so that repair restores it.
    async fn quarantine(
        &self,
        key: ObjectKey,
        version: Version,
        why: String,
    ) -> Result<(), StoreError>;

    /// Like [`Self::quarantine`], for a sound fragment of an object that has too few others. The
    /// [`DamageGuard`] does not count it, since nothing is wrong with the device.
    async fn quarantine_orphan(
        &self,
        key: ObjectKey,
        version: Version,
        why: String,
    ) -> Result<(), StoreError>;

    /// Starts a version with content. Callers go through [`crate::writer::Writer`].
    async fn begin(
        &self,
        key: ObjectKey,
        length: Option<u64>,
    ) -> Result<Box<dyn Upload>, StoreError>;

    /// Stores a POST's metadata or a tombstone. Tombstones may use the reserved space.
    async fn write_metadata(
        &self,
        key: ObjectKey,
        version: Version,
        metadata: Metadata,
    ) -> Result<(), StoreError>;

    /// Writes the tombstones, and returns for each request whether it was carried out. `device`
    /// tells which objects are being written. A batch of a few dozen shares its syncs.
    async fn expire_batch(
        &self,
        device: &dyn AsRef<ActiveWrites>,
        requests: Vec<ExpiryRequest>,
    ) -> Result<Vec<bool>, StoreError>;

    /// Makes a stored fragment durable. It is no error if something newer has replaced it.
    async fn commit(
        &self,
        key: ObjectKey,
        timestamp: Timestamp,
        index: u8,
    ) -> Result<(), StoreError>;

    async fn suffix_hashes(&self, partition: Partition) -> Result<SuffixHashes, StoreError>;

    /// Forgets the cached hashes of suffixes that another program has changed.
    async fn invalidate(
        &self,
        partition: Partition,
        suffixes: Vec<Suffix>,
    ) -> Result<(), StoreError>;

    /// The partitions that may hold anything, in order.
    async fn partitions(&self) -> Result<Vec<Partition>, StoreError>;

    /// The objects under `suffixes`, by suffix and then hash. Garbage is removed on the way.
    async fn list_versions(
        &self,
        partition: Partition,
        suffixes: Vec<Suffix>,
    ) -> Result<Vec<ObjectVersions>, StoreError>;

    /// Removes versions without leaving a tombstone. They may be back after a power cut.
    async fn remove(&self, partition: Partition, removals: Vec<Removal>) -> Result<(), StoreError>;

    /// What [`Self::write_metadata`] stored, if that version is still there.
    async fn read_metadata(
        &self,
        key: ObjectKey,
        version: Version,
    ) -> Result<Option<Metadata>, StoreError>;

    /// Call this before the first request, and whenever the ring changes. Swift's relinker can't
    /// work on volumes, so the packed engine follows an increase of the partition power by itself.
    fn follow_ring(&self, _power: PartPower) {}

    /// Gives back the space of dead versions, for an engine that can't do so as they die.
    /// `throttle` is charged for the bytes that are copied.
    async fn compact(&self, _throttle: &Throttle) -> Result<Compacted, StoreError> {
        Ok(Compacted::default())
    }

    /// `None` from an engine that has no volumes. This blocks.
    fn volume_usage(&self) -> Option<VolumeUsage> {
        None
    }

    /// Frees all dead space, however much must be copied for that. Returns whether it freed any.
    async fn compact_all(&self) -> Result<bool, StoreError> {
        Ok(false)
    }
}

/// An opened object's bytes. They stay readable even if the object is replaced meanwhile.
#[async_trait(?Send)]
pub trait Content {
    /// Some bytes from the start of `range`, which lies in the object and is not empty.
    ///
    /// Asking again for the rest continues the read. The bytes that complete a range are given
    /// only once all of it is verified; damage quarantines the object, and is an error.
    async fn read(&mut self, range: Range<u64>) -> Result<Bytes, StoreError>;

    /// Whether stock Swift wrote it.
    fn is_inherited(&self) -> bool {
        false
    }
}

/// Content that is being uploaded. Dropping it leaves nothing behind.
#[async_trait(?Send)]
pub trait Upload {
    /// `piece` is aligned for direct I/O, and a whole number of checksum blocks.
    async fn write(&mut self, piece: Bytes) -> Result<(), StoreError>;

    /// Adds `tail`, which for a small object is all of it, and stores the version.
    async fn publish(
        self: Box<Self>,
        tail: Bytes,
        version: Version,
        metadata: Metadata,
    ) -> Result<(), StoreError>;
}
