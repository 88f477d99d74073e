//! A look at what a device holds that changes nothing and takes no lock, so a node may be running.
//! These calls block.

use std::path::Path;

use spinetail_protocol::{NameHash, Partition, PolicyIndex, Suffix};
use spinetail_ring::{EngineKind, Policy};

use crate::fs::list_if_dir;
use crate::pending::is_pending;
use crate::{
    FragmentSelector, Metadata, Object, PartPower, Resolution, StoreError, Version, fs, packed,
};

/// Which of one policy's objects to look at.
pub struct Inspection<'a> {
    pub device: &'a Path,
    pub policy: &'a Policy,
    /// The ring's, by which packed objects are put in their present partitions.
    pub power: Option<PartPower>,
    pub partition: Option<Partition>,
    pub hash: Option<NameHash>,
}

/// All that a device has under one hash.
pub struct InspectedObject<'a> {
    pub partition: Partition,
    pub hash: NameHash,
    /// Oldest first, each with the length of its content.
    pub versions: Vec<(Version, u64)>,
    pub(crate) load: &'a dyn Fn(Version) -> Result<Metadata, StoreError>,
}

/// The volumes of one packed policy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct VolumeUsage {
    pub volumes: u64,
    pub live_bytes: u64,
    /// What compaction can give back.
    pub dead_bytes: u64,
}

impl Inspection<'_> {
    /// Shows `visit` what `engine` has, whether or not the policy names that engine. Returns the
    /// numbers of the volumes that are damaged.
    pub fn run<E: From<StoreError>>(
        &self,
        engine: EngineKind,
        mut visit: impl FnMut(InspectedObject<'_>) -> Result<(), E>,
    ) -> Result<Vec<u32>, E> {
        match engine {
            EngineKind::Fs => fs::inspect(self, &mut visit).map(|()| Vec::new()),
            EngineKind::Packed => packed::inspect(self, &mut visit),
        }
    }

    pub(crate) fn wants(&self, partition: Partition, hash: NameHash) -> bool {
        self.partition.is_none_or(|it| it == partition) && self.hash.is_none_or(|it| it == hash)
    }
}

impl InspectedObject<'_> {
    /// A fragment that is not durable counts, if there is no other.
    pub fn resolution(&self) -> Resolution {
        let versions: Vec<_> = self.versions.iter().map(|(version, _)| *version).collect();
        let durable = Resolution::of(&versions, &FragmentSelector::default());
        match durable.data {
            None => Resolution::of(
                &versions,
                &FragmentSelector { index: None, preferences: Some(Vec::new()) },
            ),
            Some(_) => durable,
        }
    }

    /// Reads one version's name and headers.
    pub fn metadata(&self, version: Version) -> Result<Metadata, StoreError> {
        (self.load)(version)
    }

    /// Reads the metadata as a GET would show it. `None` if there is no data.
    pub fn object(&self) -> Result<Option<Object>, StoreError> {
        Object::assemble(self.resolution(), self.load, StoreError::Damaged)
    }
}

/// How many container updates wait on `device`.
pub fn count_pendings(device: &Path, policy: PolicyIndex) -> Result<u64, StoreError> {
    let dir = device.join(policy.qualify("async_pending"));
    let count = |suffix: Suffix| {
        let files =
            list_if_dir(&dir.join(suffix.to_string()), |name| is_pending(name).then_some(()));
        files.map(|files| files.len() as u64)
    };
    list_if_dir(&dir, |name| Suffix::parse(name))?.into_iter().map(count).sum()
}

/// The directories under `quarantined`, such as `objects-1`, and how many entries each has.
pub fn count_quarantined(device: &Path) -> Result<Vec<(String, u64)>, StoreError> {
    let root = device.join("quarantined");
    let is_entry = |name: &str| !matches!(name, "." | "..");
    let mut kinds = list_if_dir(&root, |name| is_entry(name).then(|| name.to_owned()))?;
    kinds.retain(|kind| root.join(kind).is_dir());
    let count = |kind: String| {
        let entries = list_if_dir(&root.join(&kind), |name| is_entry(name).then_some(()))?;
        Ok((kind, entries.len() as u64))
    };
    kinds.into_iter().map(count).collect()
}
