//! Removing damaged versions so that repair restores them, with a copy left in quarantine.
//!
//! The copy is durable before the record is removed, and never replaces an earlier copy.

use std::os::unix::fs::{DirEntryExt, MetadataExt};
use std::path::Path;
use std::{fs, io};

use spinetail_runtime::disk;

use super::change::Entry;
use super::content::is_damage;
use super::edit::Edit;
use super::engine::PackedEngine;
use super::extent;
use super::key::RowKey;
use super::load::read_payload;
use super::log::Priority;
use super::volume_store::VolumeStore;
use crate::device::damage_guard::QuarantineCause;
use crate::device::dirs::make_dirs;
use crate::device::quarantine::{add_random_suffix, quarantine_dir};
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
            store.run(move |store| store.keep_in_quarantine(key, entry)).await?;
        }
        let affected = entries.iter().map(|entry| entry.location).collect();
        let edit = Edit::Quarantine { damaged: damaged.location, affected };
        self.submit(vec![(key, edit)], Priority::Delete).await
    }
}

/// These calls block.
impl VolumeStore {
    /// Makes the bytes of `entry` durable in the quarantine. If this fails, the record must stay.
    fn keep_in_quarantine(&self, key: RowKey, entry: Entry) -> Result<(), StoreError> {
        let _one_at_a_time = self.quarantining.lock();
        let volume = self.volumes.open_for_job(entry.location.volume);
        match volume.and_then(|volume| read_payload(volume.as_ref(), entry)) {
            // The record goes whatever happens, since it would keep repair from replacing it.
            Err(error) if is_damage(&error) => {
                tracing::warn!("{error}; keeping the whole volume in quarantine");
                if let Err(error) = self.link_volume_in_quarantine(key, entry) {
                    tracing::warn!("{error}");
                }
                Ok(())
            }
            payload => self.copy_to_quarantine(key, entry, &payload?),
        }
    }

    fn copy_to_quarantine(
        &self,
        key: RowKey,
        entry: Entry,
        payload: &[u8],
    ) -> Result<(), StoreError> {
        let record_name = format!("{}.record", entry.version);
        let extent_name = |id: u64| format!("{}.{id:016x}.extent", entry.version);
        let mut dir = quarantine_dir(&self.device_io, self.policy).join(key.hash().to_string());
        // Several readers may find the same damage. But any other copy may be the better one.
        let is_copied = fs::read(dir.join(&record_name)).is_ok_and(|earlier| earlier == payload)
            && entry.extent.is_none_or(|id| dir.join(extent_name(id)).exists());
        if !is_copied && dir.join(&record_name).exists() {
            add_random_suffix(&mut dir);
        }
        make_dirs(&dir, &self.device_io.path).doing("make", &dir)?;
        if let Some(id) = entry.extent {
            link_if_present(&self.extent_path(key, id), &dir.join(extent_name(id)))?;
        }
        let record = dir.join(record_name);
        if !is_copied {
            let written = fs::write(&record, payload).doing("write", &record);
            written.inspect_err(|_| drop(fs::remove_file(&record)))?;
        }
        self.sync_up_to_device(&record)
    }

    /// A link needs no read, and outlasts the volume's compaction. The fault may pass meanwhile.
    fn link_volume_in_quarantine(&self, key: RowKey, entry: Entry) -> Result<(), StoreError> {
        let dir = quarantine_dir(&self.device_io, self.policy);
        make_dirs(&dir, &self.device_io.path).doing("make", &dir)?;
        if let Some(id) = entry.extent {
            link_if_present(&self.extent_path(key, id), &dir.join(extent::file_name(key, id)))?;
        }
        let volume = self.volumes.path(entry.location.volume);
        if !self.is_linked_in_quarantine(&volume) {
            let mut link = dir.join(volume.file_name().unwrap_or_default());
            if link.exists() {
                add_random_suffix(&mut link);
            }
            link_if_present(&volume, &link)?;
        }
        self.sync_up_to_device(&dir)?;
        // If the removal were written to this same volume, a restore would skip the record.
        let mut log = self.log.lock();
        if log.is_unsealed(entry.location.volume) {
            log.seal()?;
        }
        Ok(())
    }

    pub(super) fn is_linked_in_quarantine(&self, volume: &Path) -> bool {
        let Ok(own) = fs::metadata(volume) else { return false };
        let has_link = |dir| {
            let mut entries = fs::read_dir(dir).into_iter().flatten().map_while(Result::ok);
            entries.any(|entry| entry.ino() == own.ino())
        };
        own.nlink() > 1 && has_link(quarantine_dir(&self.device_io, self.policy))
    }

    /// Syncs `path` and the directories above it, any of which may be new.
    fn sync_up_to_device(&self, path: &Path) -> Result<(), StoreError> {
        path.ancestors().take_while(|path| path.starts_with(&self.device_io.path)).try_for_each(
            |path| {
                let file = fs::File::open(path).doing("open", path)?;
                disk::sync_all(&file).map_err(|error| self.device_io.fail(error))
            },
        )
    }
}

/// The damage may be that `file` or its directory is lost, and then there is nothing to keep.
fn link_if_present(file: &Path, link: &Path) -> Result<(), StoreError> {
    use io::ErrorKind::{AlreadyExists, NotADirectory, NotFound};
    match fs::hard_link(file, link) {
        Err(error) if matches!(error.kind(), AlreadyExists | NotFound | NotADirectory) => Ok(()),
        linked => linked.doing("make the link", link),
    }
}

#[cfg(test)]
mod tests {
    use spinetail_protocol::PolicyIndex;
    use spinetail_runtime::block_on;

    use super::*;
    use crate::object::Scheme;
    use crate::tests::{Rig, key, time};

    #[test]
    fn a_linked_volume_keeps_its_records_and_extents_through_compaction() {
        let mut rig = Rig::packed();
        let bytes = vec![7; 300_000];
        block_on(rig.put(0, 0, &bytes));
        rig.close();
        let store = VolumeStore::open(rig.device_io(), PolicyIndex(0), Scheme::Replicated).unwrap();
        let row_key = RowKey::new(key(0).partition, key(0).hash);
        let entry = store.index.row(row_key).unwrap().0[0];
        (0..2).for_each(|_| store.link_volume_in_quarantine(row_key, entry).unwrap());
        drop(store);

        rig.reopen();
        block_on(rig.delete(0, time(1)));
        assert_eq!(block_on(rig.compact()).volumes, 1);
        assert!(rig.quarantined_content(entry.version) == [bytes]);
    }
}
