//! Moves a policy's objects on a stopped device into the engine that the policy now names.
//!
//! A partition is stored in the new engine before it leaves the old one, and storing a version
//! twice does no harm. So there is no record of progress: what is left to do is what is still
//! there.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use spinetail_protocol::{HashSalt, Partition, Suffix};
use spinetail_ring::{EngineKind, Policy};
use spinetail_runtime::clock::Throttle;
use spinetail_runtime::disk::sync_file_system;
use spinetail_runtime::{FreeSpace, Workers};

use crate::device::dirs::Access;
use crate::device::io::{DeviceIo, Settings};
use crate::engine::{Engine, Found, ObjectKey, ObjectVersions, PartPower};
use crate::error::{IoContext, StoreError};
use crate::guarded_job::GuardedJob;
use crate::object::{FragmentSelector, Kind, Metadata, Preference, Version};
use crate::object_store::{engine_of_kind, left_in_other_engine};
use crate::packed;
use crate::writer::Writer;

/// Many writes at once share their syncs.
const OBJECTS_IN_FLIGHT: usize = 48;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Converted {
    /// Tombstones included.
    pub objects: u64,
    /// Objects that proved damaged. Repair restores them later.
    pub quarantined: u64,
}

impl std::ops::Add for Converted {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            objects: self.objects + other.objects,
            quarantined: self.quarantined + other.quarantined,
        }
    }
}

/// The conversion of one policy on one device. It locks the device, so no node can open it
/// meanwhile.
pub struct Conversion {
    device_io: Arc<DeviceIo>,
    policy: Policy,
    next_part_power: Option<u8>,
    source: Arc<dyn Engine>,
    target: Arc<dyn Engine>,
}

impl Conversion {
    /// `None` if the other engine has nothing of `policy` on the device. This waits for the disk.
    pub fn open(
        path: &Path,
        salt: &HashSalt,
        policy: &Policy,
        power: PartPower,
        settings: Settings,
    ) -> Result<Option<Self>, StoreError> {
        let workers = Workers::new("convert");
        let free_space = Arc::new(FreeSpace::new(path.to_owned(), workers.clone()));
        let device_io =
            DeviceIo::open(path, salt.clone(), settings, workers, free_space, Access::Exclusive)?;
        if left_in_other_engine(path, policy)?.is_none() {
            return clean_up_old_engine(&device_io, policy).map(|()| None);
        }
        let other = match policy.engine {
            EngineKind::Fs => EngineKind::Packed,
            EngineKind::Packed => EngineKind::Fs,
        };
        let source = engine_of_kind(&device_io, policy, other)?;
        let target = engine_of_kind(&device_io, policy, policy.engine)?;
        [&source, &target].iter().for_each(|engine| engine.follow_ring(power));
        Ok(Some(Self {
            device_io,
            policy: policy.clone(),
            next_part_power: power.next,
            source,
            target,
        }))
    }

    /// Lets the conversion go on even if most of what it reads is damaged.
    pub fn accept_damage(&self) {
        self.device_io.damage_guard.resume(true);
    }

    /// The partitions that are still to be moved.
    pub async fn partitions(&self) -> Result<Vec<Partition>, StoreError> {
        self.source.partitions().await
    }

    pub async fn move_partition(&self, partition: Partition) -> Result<Converted, StoreError> {
        let objects =
            self.source.list_versions(partition, (0..).map_while(Suffix::new).collect()).await?;
        let converted =
            self.retry_after_compaction(async || self.copy_all(partition, &objects).await).await?;
        self.device_io.damage_guard.check(GuardedJob::Conversion)?;
        let removals = || objects.iter().cloned().map(Into::into).collect();
        self.retry_after_compaction(async || self.source.remove(partition, removals()).await)
            .await?;
        Ok(converted)
    }

    /// Runs `step`. While it finds the device full, compacts and tries again: objects that were
    /// moved out of volumes take up space until then.
    async fn retry_after_compaction<T>(
        &self,
        step: impl AsyncFn() -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        let mut may_free_more = true;
        loop {
            match step().await {
                Err(StoreError::NoSpace) if may_free_more => {}
                done => return done,
            }
            // Each try leaves new garbage in the target, so only space freed in the source is
            // progress.
            self.target.compact_all().await?;
            may_free_more = self.source.compact_all().await?;
        }
    }

    /// Removes the old engine's files. Fails if a partition is still to be moved.
    pub async fn finish(self) -> Result<(), StoreError> {
        for partition in self.partitions().await? {
            if !self.source.suffix_hashes(partition).await?.0.is_empty() {
                return Err(StoreError::Busy(self.device_io.path.clone()));
            }
        }
        // Compaction writes a checkpoint, so the node need not replay the log when it starts.
        self.target.compact(&Throttle::new(0.0)).await?;
        let Self { device_io, policy, .. } = self;
        device_io.workers.clone().run(move || clean_up_old_engine(&device_io, &policy)).await
    }

    async fn copy_all(
        &self,
        partition: Partition,
        objects: &[ObjectVersions],
    ) -> Result<Converted, StoreError> {
        let copy = |object| self.copy_object(partition, object);
        let copies = stream::iter(objects).map(copy).buffer_unordered(OBJECTS_IN_FLIGHT);
        copies.try_fold(Converted::default(), async |sum, one| Ok(sum + one)).await
    }

    /// Copies the sound versions even if one is damaged, since all are then removed from the
    /// source.
    async fn copy_object(
        &self,
        partition: Partition,
        object: &ObjectVersions,
    ) -> Result<Converted, StoreError> {
        let key = ObjectKey { partition, hash: object.hash, next_part_power: self.next_part_power };
        let mut read = self.device_io.damage_guard.begin_read(GuardedJob::Conversion, key.hash)?;
        let mut outcome = Converted { objects: 1, quarantined: 0 };
        for &version in &object.versions {
            match self.copy_version(key, version, &object.versions).await {
                Err(StoreError::Damaged(_)) => outcome = Converted { objects: 0, quarantined: 1 },
                copied => copied?,
            }
        }
        let has_content = object.versions.iter().any(|version| version.kind.has_content());
        read.set_verified(has_content && outcome.quarantined == 0);
        Ok(outcome)
    }

    async fn copy_version(
        &self,
        key: ObjectKey,
        version: Version,
        all: &[Version],
    ) -> Result<(), StoreError> {
        match version.kind {
            Kind::Data => self.copy_content(key, version, version).await,
            Kind::Fragment { index, durable } => {
                let is_marked = all.contains(&Kind::DurableMark.at(version.timestamp));
                let kind = Kind::Fragment { index, durable: durable || is_marked };
                self.copy_content(key, version, kind.at(version.timestamp)).await
            }
            Kind::DurableMark => Ok(()),
            Kind::Meta { .. } | Kind::Tombstone => {
                let metadata = self.source.read_metadata(key, version).await?.ok_or_else(gone)?;
                self.target.write_metadata(key, version, metadata).await
            }
        }
    }

    async fn copy_content(
        &self,
        key: ObjectKey,
        from: Version,
        to: Version,
    ) -> Result<(), StoreError> {
        let exclude = (0..=u8::MAX).filter(|index| Some(*index) != from.fragment_index()).collect();
        let preferences = Some(vec![Preference { timestamp: from.timestamp, exclude }]);
        let Found::Object(object, mut content) =
            self.source.open(key, &FragmentSelector { index: None, preferences }).await?
        else {
            return Err(gone());
        };
        // If the fragment was just quarantined, the engine offers one with another timestamp.
        if object.data.timestamp != from.timestamp {
            return Err(gone());
        }
        let mut writer = Writer::begin(&*self.target, key, Some(object.length)).await?;
        while writer.length() < object.length {
            writer.write_all(&content.read(writer.length()..object.length).await?).await?;
        }
        let metadata = Metadata { name: object.name.clone(), headers: object.put_headers.clone() };
        writer.seal().await?.publish(to, metadata).await
    }
}

/// Nobody else is on the device, so only quarantine can have taken a version that was listed.
fn gone() -> StoreError {
    StoreError::Damaged("its metadata is unreadable".into())
}

fn clean_up_old_engine(device_io: &DeviceIo, policy: &Policy) -> Result<(), StoreError> {
    match policy.engine {
        EngineKind::Fs => packed::discard(device_io, policy.index),
        // Files that came back after a power cut would keep the node from starting.
        EngineKind::Packed => File::open(&device_io.path)
            .and_then(|dir| sync_file_system(&dir))
            .doing("sync", &device_io.path),
    }
}
