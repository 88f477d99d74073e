//! Extents: the bodies of large versions, each in a file of its own that is freed when the version ends.
//!
//! An extent is synced under its name before the record that refers to it is written, and is
//! unlinked after the record that ends it is synced. A crash can only leave one over.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use spinetail_protocol::{NameHash, Partition};
use spinetail_runtime::Workers;

use super::key::Key;
use super::shelf::VolumeStore;
use crate::StoreError;
use crate::damage_guard::QuarantineCause;
use crate::error::{IoContext, if_present};
use crate::fs::{list_or_clear, move_to_quarantine};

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

pub(super) fn file_name(key: Key, id: u64) -> String {
    format!("{}-{}-{id:016x}", key.partition(), key.hash())
}

fn parse_name(name: &str) -> Option<(Key, u64)> {
    let (partition, rest) = name.split_once('-')?;
    let (hash, id) = rest.split_once('-')?;
    let key = Key::new(partition.parse::<Partition>().ok()?, NameHash::from_hex(hash)?);
    Some((key, u64::from_str_radix(id, 16).ok()?))
}

impl VolumeStore {
    fn extent_dir(&self, group: u8) -> PathBuf {
        self.volumes.dir.join(format!("extents/{group:02x}"))
    }

    pub(super) fn extent_path(&self, key: Key, id: u64) -> PathBuf {
        self.extent_dir(key.hash().bytes()[15]).join(file_name(key, id))
    }

    pub(super) fn extent(&self, key: Key, id: u64) -> Extent {
        let path = self.extent_path(key, id);
        let workers = self.disk.workers.clone();
        Extent { id, path, workers, is_kept: AtomicBool::new(false) }
    }

    pub(super) fn new_extent(&self, key: Key) -> Extent {
        self.extent(key, self.next_extent.fetch_add(1, SeqCst))
    }

    /// Removes what earlier runs have left over. This blocks.
    pub(super) fn remove_orphans(&self) -> Result<(), StoreError> {
        let orphans = self.orphans()?;
        // Records that the replay could not read may refer to them.
        let is_doubtful = self.log.lock().tail.has_gaps;
        for (id, key) in orphans {
            self.disk.check_present()?;
            let path = self.extent_path(key, id);
            if is_doubtful {
                move_to_quarantine(&self.disk, self.policy, &path, QuarantineCause::Damage)?;
            } else {
                if_present(fs::remove_file(&path)).doing("remove", &path)?;
            }
        }
        Ok(())
    }

    fn orphans(&self) -> Result<BTreeMap<u64, Key>, StoreError> {
        let this_run = self.next_extent.load(SeqCst) >> 32;
        let mut orphans = BTreeMap::new();
        for group in 0..=u8::MAX {
            for (key, id) in list_or_clear(&self.disk.path, &self.extent_dir(group), parse_name)? {
                let is_used = || {
                    self.index
                        .row_uncached(key)
                        .map(|row| row.0.iter().any(|e| e.extent == Some(id)))
                };
                if id >> 32 != this_run && !is_used()? {
                    orphans.insert(id, key);
                }
            }
        }
        // To a look-up, a row with a damaged key is no row. A scan checks every key.
        let mut is_contradicted = false;
        if !orphans.is_empty() {
            self.index.scan(Key::ALL, |key, row| {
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
