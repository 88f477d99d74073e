//! Ending damaged versions so that repair refills them, with a copy left for an operator.

use std::sync::Arc;
use std::{fs, io};

use super::PackedEngine;
use super::change::Entry;
use super::edit::Edit;
use super::key::Key;
use super::log::Priority;
use super::shelf::VolumeStore;
use crate::damage_guard::QuarantineCause;
use crate::draft::make_dirs;
use crate::error::IoContext;
use crate::fs::quarantine_dir;
use crate::resolve::spoils_object;
use crate::{StoreError, Version};

impl PackedEngine {
    /// Does nothing if `version` has gone.
    pub(super) async fn quarantine_version(
        &self,
        key: Key,
        version: Version,
        cause: QuarantineCause,
        why: &str,
    ) -> Result<(), StoreError> {
        let Some(entry) = self.row(key).await?.find(version) else { return Ok(()) };
        self.quarantine_entry(key, entry, cause, why).await
    }

    pub(super) async fn quarantine_damaged(
        &self,
        key: Key,
        entry: Entry,
        error: &StoreError,
    ) -> Result<(), StoreError> {
        self.quarantine_entry(key, entry, QuarantineCause::Damage, &error.to_string()).await
    }

    /// Ends `damaged` and what it spoils, unless it has ended already. A write that lands
    /// meanwhile stays.
    async fn quarantine_entry(
        &self,
        key: Key,
        damaged: Entry,
        cause: QuarantineCause,
        why: &str,
    ) -> Result<(), StoreError> {
        let shelf = &self.0.shelf;
        let row = self.row(key).await?;
        let Some(damaged) = row.at(damaged.at) else { return Ok(()) };
        // Files that have gone with their device are not damaged.
        shelf.disk.check_present()?;
        let path = shelf.volumes.path(damaged.at.volume);
        let offset = damaged.at.offset;
        tracing::error!("quarantining {} at byte {offset} of {path:?}: {why}", key.hash());
        shelf.disk.damage_guard.record_quarantine(Some(key.hash()), cause);
        let entries =
            if spoils_object(damaged.version, &row.versions()) { row.0 } else { vec![damaged] };
        for &entry in &entries {
            let keep = move |shelf: &Arc<VolumeStore>| shelf.keep_evidence(key, entry);
            if let Err(error) = shelf.run(keep).await {
                tracing::warn!("{error}");
            }
        }
        let spoiled = entries.iter().map(|entry| entry.at).collect();
        let edit = Edit::Quarantine { damaged: damaged.at, spoiled };
        self.submit(vec![(key, edit)], Priority::Delete, None).await
    }
}

impl VolumeStore {
    /// The extent comes first, since a link takes neither a read nor room. This blocks.
    fn keep_evidence(&self, key: Key, entry: Entry) -> Result<(), StoreError> {
        let dir = quarantine_dir(&self.disk, self.policy).join(key.hash().to_string());
        make_dirs(&dir, &self.disk.path).doing("make", &dir)?;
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
