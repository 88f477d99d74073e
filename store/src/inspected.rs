//! What an inspection asks an engine for, and what it gets.

use std::path::Path;

use spinetail_protocol::{NameHash, Partition};
use spinetail_ring::Policy;

use crate::engine::PartPower;
use crate::error::StoreError;
use crate::object::{FragmentSelector, Metadata, Object, Resolution, Version};

/// Which of one policy's objects to look at.
pub struct Inspection<'a> {
    pub device: &'a Path,
    pub policy: &'a Policy,
    /// The ring's partition power, which tells the current partition of a packed object.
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

impl Inspection<'_> {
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
