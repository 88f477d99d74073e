//! Moves a policy's objects on a stopped device into the engine that the policy now names.
//!
//! A partition is stored in the new engine before it leaves the old one, and storing a version
//! twice does no harm. So there is no record of progress: what is left to do is what is still there.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use spinetail_protocol::{HashSalt, Partition, Suffix};
use spinetail_ring::{EngineKind, Policy};
use spinetail_runtime::Workers;
use spinetail_runtime::clock::Throttle;
use spinetail_runtime::disk::sync_file_system;

use crate::disk::{Access, DeviceIo};
use crate::error::IoContext;
use crate::object_store::{engine_of_kind, left_in_other_engine};
use crate::{
    Engine, Found, FragmentSelector, Kind, Metadata, ObjectKey, ObjectVersions, PartPower,
    Preference, Settings, StoreError, Version, Writer, packed,
};

/// Enough to share syncs well.
const OBJECTS_IN_FLIGHT: usize = 48;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Converted {
    /// Tombstones included.
    pub objects: u64,
    /// Found damaged, and left for repair to refill.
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

/// It has the device to itself: no node can open that meanwhile.
pub struct Conversion {
    disk: Arc<DeviceIo>,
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
        let disk = DeviceIo::open(
            path,
            salt.clone(),
            settings,
            Workers::new("convert"),
            Access::Exclusive,
        )?;
        if left_in_other_engine(path, policy)?.is_none() {
            return tidy_up(&disk, policy).map(|()| None);
        }
        let other = match policy.engine {
            EngineKind::Fs => EngineKind::Packed,
            EngineKind::Packed => EngineKind::Fs,
        };
        let source = engine_of_kind(&disk, policy, other)?;
        let target = engine_of_kind(&disk, policy, policy.engine)?;
        [&source, &target].iter().for_each(|engine| engine.follow_ring(power));
        Ok(Some(Self { disk, policy: policy.clone(), next_part_power: power.next, source, target }))
    }

    /// Those that are still to be moved.
    pub async fn partitions(&self) -> Result<Vec<Partition>, StoreError> {
        self.source.partitions().await
    }

    pub async fn move_partition(&self, partition: Partition) -> Result<Converted, StoreError> {
        let holdings =
            self.source.list_versions(partition, (0..).map_while(Suffix::new).collect()).await?;
        let converted =
            self.making_room(async || self.copy_all(partition, &holdings).await).await?;
        let removals = || holdings.iter().cloned().map(Into::into).collect();
        self.making_room(async || self.source.remove(partition, removals()).await).await?;
        Ok(converted)
    }

    /// What has left the volumes so far still takes up room in them, so `step` is tried again
    /// for as long as that can be freed.
    async fn making_room<T>(
        &self,
        step: impl AsyncFn() -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        let mut is_hopeful = true;
        loop {
            match step().await {
                Err(StoreError::NoSpace) if is_hopeful => {}
                done => return done,
            }
            // Each try leaves garbage of its own in the target, so to free that is no progress.
            self.target.compact_all().await?;
            is_hopeful = self.source.compact_all().await?;
        }
    }

    /// Removes the old engine's remains, unless a partition is still to be moved.
    pub async fn finish(self) -> Result<(), StoreError> {
        for partition in self.partitions().await? {
            if !self.source.suffix_hashes(partition).await?.0.is_empty() {
                return Err(StoreError::Busy(self.disk.path.clone()));
            }
        }
        // Its checkpoint spares the node a replay.
        self.target.compact(&Throttle::new(0.0)).await?;
        let Self { disk, policy, .. } = self;
        disk.workers.clone().run(move || tidy_up(&disk, &policy)).await
    }

    async fn copy_all(
        &self,
        partition: Partition,
        holdings: &[ObjectVersions],
    ) -> Result<Converted, StoreError> {
        let copy = |holding| self.copy_object(partition, holding);
        let copies = stream::iter(holdings).map(copy).buffer_unordered(OBJECTS_IN_FLIGHT);
        copies.try_fold(Converted::default(), async |sum, one| Ok(sum + one)).await
    }

    /// Damage to one version must not cost the others, which leave the source along with it.
    async fn copy_object(
        &self,
        partition: Partition,
        holding: &ObjectVersions,
    ) -> Result<Converted, StoreError> {
        let place =
            ObjectKey { partition, hash: holding.hash, next_part_power: self.next_part_power };
        let mut outcome = Converted { objects: 1, quarantined: 0 };
        for &version in &holding.versions {
            match self.copy_version(place, version, &holding.versions).await {
                Err(StoreError::Damaged(_)) => outcome = Converted { objects: 0, quarantined: 1 },
                copied => copied?,
            }
        }
        Ok(outcome)
    }

    async fn copy_version(
        &self,
        place: ObjectKey,
        version: Version,
        all: &[Version],
    ) -> Result<(), StoreError> {
        match version.kind {
            Kind::Data => self.copy_content(place, version, version).await,
            Kind::Fragment { index, durable } => {
                let is_marked = all.contains(&Kind::DurableMark.at(version.timestamp));
                let kind = Kind::Fragment { index, durable: durable || is_marked };
                self.copy_content(place, version, kind.at(version.timestamp)).await
            }
            Kind::DurableMark => Ok(()),
            Kind::Meta { .. } | Kind::Tombstone => {
                let metadata = self.source.marked(place, version).await?.ok_or_else(gone)?;
                self.target.mark(place, version, metadata).await
            }
        }
    }

    async fn copy_content(
        &self,
        place: ObjectKey,
        from: Version,
        to: Version,
    ) -> Result<(), StoreError> {
        let exclude = (0..=u8::MAX).filter(|index| Some(*index) != from.fragment_index()).collect();
        let preferences = Some(vec![Preference { timestamp: from.timestamp, exclude }]);
        let Found::Object(object, mut content) =
            self.source.open(place, &FragmentSelector { index: None, preferences }).await?
        else {
            return Err(gone());
        };
        // In place of a fragment that is quarantined, the engine offers one of another time.
        if object.data.timestamp != from.timestamp {
            return Err(gone());
        }
        let mut writer = Writer::begin(&*self.target, place, Some(object.length)).await?;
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

fn tidy_up(disk: &DeviceIo, policy: &Policy) -> Result<(), StoreError> {
    match policy.engine {
        EngineKind::Fs => packed::discard(disk, policy.index),
        // Files that came back after a power cut would keep the node from starting.
        EngineKind::Packed => {
            File::open(&disk.path).and_then(|dir| sync_file_system(&dir)).doing("sync", &disk.path)
        }
    }
}
