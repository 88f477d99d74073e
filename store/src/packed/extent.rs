//! Extents: the bodies of versions that are too large for a volume, each in a file of its own.
//!
//! The path is `extents/xx/partition-hash-id`, where `xx` is the hash's last byte. An extent is
//! synced under its name before the record that refers to it is written, and is unlinked after the
//! record that removes it is synced. So the worst that a crash leaves is an unused extent.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use spinetail_protocol::{NameHash, Partition};
use spinetail_runtime::Workers;

use super::key::RowKey;
use super::volume_store::VolumeStore;
use crate::device::damage_guard::QuarantineCause;
use crate::device::dirs::list_or_clear;
use crate::device::quarantine::move_to_quarantine;
use crate::error::{IoContext, StoreError, if_present};

/// An extent that is unlinked when this is dropped, unless it is kept.
pub(super) struct Extent {
    pub(super) id: u64,
    pub(super) path: PathBuf,
    workers: Workers,
    is_kept: AtomicBool,
}

impl Extent {
    pub(super) fn keep(&self) {
        self.is_kept.store(true, SeqCst);
    }
}

impl Drop for Extent {
    fn drop(&mut self) {
        if !self.is_kept.load(SeqCst) {
            let path = std::mem::take(&mut self.path);
            self.workers.start(move || {
                if let Err(error) = if_present(fs::remove_file(&path)).doing("remove", &path) {
                    tracing::warn!("{error}");
                }
            });
        }
    }
}

pub(super) fn file_name(key: RowKey, id: u64) -> String {
    format!("{}-{}-{id:016x}", key.partition(), key.hash())
}

fn parse_name(name: &str) -> Option<(RowKey, u64)> {
    let (partition, rest) = name.split_once('-')?;
    let (hash, id) = rest.split_once('-')?;
    let key = RowKey::new(partition.parse::<Partition>().ok()?, NameHash::from_hex(hash)?);
    Some((key, u64::from_str_radix(id, 16).ok()?))
}

impl VolumeStore {
    fn extent_dir(&self, group: u8) -> PathBuf {
        self.volumes.dir.join(format!("extents/{group:02x}"))
    }

    pub(super) fn extent_path(&self, key: RowKey, id: u64) -> PathBuf {
        self.extent_dir(key.hash().bytes()[15]).join(file_name(key, id))
    }

    pub(super) fn extent(&self, key: RowKey, id: u64) -> Extent {
        let path = self.extent_path(key, id);
        let workers = self.device_io.workers.clone();
        Extent { id, path, workers, is_kept: AtomicBool::new(false) }
    }

    pub(super) fn new_extent(&self, key: RowKey) -> Extent {
        self.extent(key, self.next_extent.fetch_add(1, SeqCst))
    }

    /// Removes the unused extents of earlier runs. This blocks.
    pub(super) fn remove_orphans(&self) -> Result<(), StoreError> {
        let orphans = self.orphans()?;
        // Records that the replay could not read may refer to them.
        let is_doubtful = self.log.lock().tail.has_gaps;
        for (id, key) in orphans {
            self.device_io.check_present()?;
            let path = self.extent_path(key, id);
            if is_doubtful {
                move_to_quarantine(&self.device_io, self.policy, &path, QuarantineCause::Damage)?;
            } else {
                if_present(fs::remove_file(&path)).doing("remove", &path)?;
            }
        }
        Ok(())
    }

    fn orphans(&self) -> Result<BTreeMap<u64, RowKey>, StoreError> {
        let this_run = self.next_extent.load(SeqCst) >> 32;
        let mut orphans = BTreeMap::new();
        for group in 0..=u8::MAX {
            for (key, id) in
                list_or_clear(&self.device_io.path, &self.extent_dir(group), parse_name)?
            {
                let is_used =
                    || self.index.row(key).map(|row| row.0.iter().any(|e| e.extent == Some(id)));
                if id >> 32 != this_run && !is_used()? {
                    orphans.insert(id, key);
                }
            }
        }
        // A look-up misses a row whose key is damaged. A scan checks every key.
        let mut is_contradicted = false;
        if !orphans.is_empty() {
            self.index.scan(RowKey::ALL, |key, row| {
                let mut ids = row.0.iter().filter_map(|entry| entry.extent);
                is_contradicted |= ids.any(|id| orphans.get(&id) == Some(&key));
            })?;
        }
        if is_contradicted {
            return Err(StoreError::IndexDamaged(self.volumes.dir.clone()));
        }
        Ok(orphans)
    }
}
