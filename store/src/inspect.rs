//! Reading what a device holds without changing or locking anything, so a node may be running.
//! These calls block.

use std::path::Path;

use spinetail_protocol::{PolicyIndex, Suffix};
use spinetail_ring::EngineKind;

use crate::device::dirs::list_if_dir;
use crate::error::StoreError;
use crate::inspected::{InspectedObject, Inspection};
use crate::pending::is_pending;
use crate::{fs, packed};

impl Inspection<'_> {
    /// Calls `visit` for each object in `engine`, whether or not the policy names that engine.
    /// Returns the numbers of the volumes that are damaged.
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
