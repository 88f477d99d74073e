//! What a way of laying objects out on a device must do.

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use spinetail_protocol::{NameHash, ObjectName, Partition, Suffix, Timestamp};
use spinetail_ring::Ring;
use spinetail_runtime::clock::Throttle;

use crate::{
    DamageGuard, FragmentSelector, Kind, Metadata, Object, ObjectStore, Resolution, Scheme,
    StoreError, SuffixHashes, Version, VolumeUsage,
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

/// Versions that are safe elsewhere.
#[derive(Clone, Debug)]
pub struct Removal {
    /// All that the device had of the object when that was found out.
    pub judged: ObjectVersions,
    pub spent: Vec<Version>,
}

impl From<ObjectVersions> for Removal {
    fn from(judged: ObjectVersions) -> Self {
        Self { spent: judged.versions.clone(), judged }
    }
}

impl Removal {
    /// What goes of an object with these versions. A POST that has landed meanwhile keeps it all,
    /// since metadata travels only with its data.
    pub(crate) fn takes(&self, present: &[Version]) -> &[Version] {
        let is_new_post = |version: &Version| {
            matches!(version.kind, Kind::Meta { .. }) && !self.judged.versions.contains(version)
        };
        if present.iter().any(is_new_post) { &[] } else { &self.spent }
    }
}

/// An object that is to give way to a tombstone, unless it has changed since it was judged, or
/// is being written.
#[derive(Clone, Debug)]
pub struct ExpiryRequest {
    pub place: ObjectKey,
    pub name: ObjectName,
    /// The time of its metadata then.
    pub updated: Timestamp,
    /// The tombstone's.
    pub at: Timestamp,
}

impl ExpiryRequest {
    pub(crate) fn version(&self) -> Version {
        Kind::Tombstone.at(self.at)
    }

    /// Whether an object with these versions is still the one that was judged.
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

/// What a compaction pass did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Compacted {
    pub volumes: u64,
    pub moved_bytes: u64,
}

/// One policy's objects on one device. All cores share it, and none waits for the disk in it.
///
/// A write that has returned survives a power cut. Engines store any version they are given:
/// which one counts is for [`crate::Resolution`] to say, so racing writes need no lock.
#[async_trait(?Send)]
pub trait Engine: Send + Sync {
    fn scheme(&self) -> Scheme;

    /// That of the engine's device.
    fn damage_guard(&self) -> &Arc<DamageGuard>;

    /// An object whose metadata is damaged is quarantined, and found as nothing.
    async fn open(&self, place: ObjectKey, wish: &FragmentSelector) -> Result<Found, StoreError>;

    /// Like [`Self::open`], for the scrub: the content comes from the disk, whatever is cached,
    /// and is read ahead of a reader that takes it in order.
    async fn open_cold(
        &self,
        place: ObjectKey,
        wish: &FragmentSelector,
    ) -> Result<Found, StoreError>;

    /// Sets a version aside that the engine can't tell to be damaged, so that repair refills it.
    async fn quarantine(
        &self,
        place: ObjectKey,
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

    /// Starts a version with content. Callers go through [`crate::Writer`].
    async fn begin(
        &self,
        place: ObjectKey,
        length: Option<u64>,
    ) -> Result<Box<dyn Upload>, StoreError>;

    /// Stores a POST's metadata or a tombstone. Tombstones may use the reserved space.
    async fn mark(
        &self,
        place: ObjectKey,
        version: Version,
        metadata: Metadata,
    ) -> Result<(), StoreError>;

    /// Says of each whether it was carried out. An engine may share work between a few dozen.
    async fn expire_batch(
        &self,
        device: &ObjectStore,
        burials: Vec<ExpiryRequest>,
    ) -> Result<Vec<bool>, StoreError>;

    /// Makes a stored fragment durable. It is no error if something newer has replaced it.
    async fn commit(
        &self,
        place: ObjectKey,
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

    /// Leaves no tombstone. The versions may be back after a power cut.
    async fn remove(&self, partition: Partition, removals: Vec<Removal>) -> Result<(), StoreError>;

    /// What [`Self::mark`] stored, if that version is still there.
    async fn marked(
        &self,
        place: ObjectKey,
        version: Version,
    ) -> Result<Option<Metadata>, StoreError>;

    /// Call it before the first request, and whenever the ring changes. It is how an engine that
    /// Swift's relinker can't reach keeps its objects through an increase of the power.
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

    /// Gives back every dead byte that it can, whatever that costs. Returns whether it freed any.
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

/// Content on its way in. Dropping it leaves nothing behind.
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
