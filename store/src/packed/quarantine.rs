//! Removing damaged versions so that repair restores them, with a copy left in quarantine.

use std::sync::Arc;
use std::{fs, io};

use super::change::Entry;
use super::edit::Edit;
use super::engine::PackedEngine;
use super::key::RowKey;
use super::log::Priority;
use super::volume_store::VolumeStore;
use crate::device::damage_guard::QuarantineCause;
use crate::device::dirs::make_dirs;
use crate::device::quarantine::quarantine_dir;
use crate::error::{IoContext, StoreError};
use crate::object::{Version, makes_object_unusable};

impl PackedEngine {
    /// Does nothing if `version` has gone.
    pub(super) async fn quarantine_version(
        &self,
        key: RowKey,
        version: Version,
        cause: QuarantineCause,
        why: &str,
    ) -> Result<(), StoreError> {
        let Some(entry) = self.row(key).await?.find(version) else { return Ok(()) };
        self.quarantine_entry(key, entry, cause, why).await
    }

    pub(super) async fn quarantine_damaged(
        &self,
        key: RowKey,
        entry: Entry,
        error: &StoreError,
    ) -> Result<(), StoreError> {
        self.quarantine_entry(key, entry, QuarantineCause::Damage, &error.to_string()).await
    }

    /// Removes `damaged`, and the object's other versions if they are of no use without it. Does
    /// nothing if it has been removed already. A write that lands meanwhile stays.
    async fn quarantine_entry(
        &self,
        key: RowKey,
        damaged: Entry,
        cause: QuarantineCause,
        why: &str,
    ) -> Result<(), StoreError> {
        let store = &self.0.store;
        let row = self.row(key).await?;
        let Some(damaged) = row.at(damaged.location) else { return Ok(()) };
        // Files that have gone with their device are not damaged.
        store.device_io.check_present()?;
        let path = store.volumes.path(damaged.location.volume);
        let offset = damaged.location.offset;
        tracing::error!("quarantining {} at byte {offset} of {path:?}: {why}", key.hash());
        store.device_io.damage_guard.record_quarantine(Some(key.hash()), cause);
        let entries = if makes_object_unusable(damaged.version, &row.versions()) {
            row.0
        } else {
            vec![damaged]
        };
        for &entry in &entries {
            let keep = move |store: &Arc<VolumeStore>| store.copy_to_quarantine(key, entry);
            if let Err(error) = store.run(keep).await {
                tracing::warn!("{error}");
            }
        }
        let affected = entries.iter().map(|entry| entry.location).collect();
        let edit = Edit::Quarantine { damaged: damaged.location, affected };
        self.submit(vec![(key, edit)], Priority::Delete, None).await
    }
}

impl VolumeStore {
    /// The extent is linked first, since that needs neither a read nor free space. This blocks.
    fn copy_to_quarantine(&self, key: RowKey, entry: Entry) -> Result<(), StoreError> {
        let dir = quarantine_dir(&self.device_io, self.policy).join(key.hash().to_string());
        make_dirs(&dir, &self.device_io.path).doing("make", &dir)?;
        let path = |part: &str| dir.join(format!("{}.{part}", entry.version));
        let link =
            |id| match fs::hard_link(self.extent_path(key, id), path(&format!("{id:016x}.extent")))
            {
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
                linked => linked.doing("link in", &dir),
            };
        let linked = entry.extent.map_or(Ok(()), link);
        fs::write(path("record"), self.read_payload(entry)?).doing("write in", &dir).and(linked)
    }
}
