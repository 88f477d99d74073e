//! The commit order of the `fs` engine: how a new version becomes part of an object.
//!
//! 1. The content and the xattrs are written to an unnamed file in `tmp[-N]/`, which is synced.
//! 2. Under the partition's lock, the suffix is appended to `hashes.invalid`, and the file is
//!    linked into its hash directory. While `next_part_power` is set, the same is done in the next
//!    partition. A fragment's commit renames it to `#d.data` in this step.
//! 3. `hashes.invalid` and the directories are synced. Only then is the write acknowledged. A
//!    request that finds the new name sooner waits for this sync too.
//! 4. The versions that it replaces are unlinked, oldest first. Those that only another version
//!    replaces go after one more sync of the directory.
//!
//! All four are one trip to the device's threads, and so is a fragment's commit. Concurrent writers
//! share each sync. The whole device is synced when it is opened, since a killed process may have
//! left names unsynced.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;

use spinetail_protocol::{Partition, Timestamp};
use spinetail_runtime::clock;

use super::hashes::INVALIDATIONS;
use super::tree::{Tree, pause_if_locked};
use super::xattr::write_metadata;
use crate::device::dirs::open_dir;
use crate::device::io::PendingSync;
use crate::device::temp_file::TempFile;
use crate::device::unsynced::{Unsynced, directories_above};
use crate::device::worker_task::run_on_workers;
use crate::engine::ObjectKey;
use crate::error::{IoContext, StoreError, if_present};
use crate::object::{FragmentSelector, Kind, Metadata, Resolution, Version};

/// The partitions that get a write: the request's, and the one under the ring's next power.
pub(super) fn target_partitions(key: ObjectKey) -> impl Iterator<Item = Partition> {
    let next = key.next_part_power.map(|power| key.hash.partition(power));
    [key.partition].into_iter().chain(next.filter(|next| *next != key.partition))
}

struct LinkAttempt {
    outcome: Result<(), StoreError>,
    /// The file, if its partition was locked. It is synced, and can be linked later.
    blocked_file: Option<TempFile>,
}

impl Tree {
    pub(super) fn changed_paths(&self, key: ObjectKey) -> Vec<PathBuf> {
        let paths = target_partitions(key).flat_map(|partition| {
            let dir = self.hash_dir(partition, key.hash);
            let log = self.partition_dir(partition).join(INVALIDATIONS);
            let above: Vec<_> = directories_above(&dir, &self.device_io.path).collect();
            [dir, log].into_iter().chain(above)
        });
        paths.collect()
    }

    /// Removes what `written` replaces. An error is only logged: the write has succeeded, and the
    /// next visit to the directory tries again. This blocks.
    pub(super) fn clean_up(&self, key: ObjectKey, written: Version) {
        // Once the ring has switched to the next power, the older versions lie under the previous
        // one.
        let previous = key.next_part_power.map(|power| key.hash.partition(power.saturating_sub(1)));
        for partition in target_partitions(key).chain(previous.filter(|it| *it != key.partition)) {
            let dir = self.hash_dir(partition, key.hash);
            if let Err(error) = self.remove_garbage(&dir, Some(written)) {
                tracing::warn!("{error}");
            }
        }
    }

    fn with_ballast_if_tombstone<T>(
        &self,
        kind: Kind,
        step: impl Fn() -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        if kind == Kind::Tombstone { self.device_io.with_ballast(step) } else { step() }
    }

    /// Creates the file of a POST or a tombstone. This blocks.
    pub(super) fn create_metadata_file(
        &self,
        version: Version,
        metadata: &Metadata,
    ) -> Result<TempFile, StoreError> {
        self.with_ballast_if_tombstone(version.kind, || {
            let temp_file = TempFile::create(&self.tmp_dir)?;
            write_metadata(&temp_file.file, metadata).doing("set xattrs in", &self.tmp_dir)?;
            Ok(temp_file)
        })
    }

    /// Returns whether the version is the first in its directories. This blocks.
    fn link(
        &self,
        key: ObjectKey,
        version: Version,
        temp_file: &TempFile,
    ) -> Result<bool, StoreError> {
        self.device_io.check_present()?;
        let mut is_alone = true;
        for partition in target_partitions(key) {
            let lock = self.lock(partition)?;
            lock.invalidate(&[key.hash.suffix()])?;
            is_alone &=
                temp_file.link(&self.hash_dir(partition, key.hash).join(version.to_string()))?;
        }
        Ok(is_alone)
    }

    /// Runs `change`, which links or renames a file of the object, and queues the sync that readers
    /// then wait for. This blocks.
    fn change_links<T>(
        &self,
        key: ObjectKey,
        unsynced: Unsynced,
        change: impl FnOnce() -> Result<T, StoreError>,
    ) -> Result<(T, PendingSync), StoreError> {
        let unsynced = unsynced.with_write(self.device_io.unsynced_links.begin(key.hash));
        match change() {
            Ok(changed) => Ok((changed, self.device_io.sync(unsynced))),
            Err(error) => {
                // It may have got as far as the second partition.
                drop(key.next_part_power.map(|_| self.device_io.sync(unsynced)));
                Err(error)
            }
        }
    }

    /// Stores the file that `complete` returns, which is called on one of the device's threads.
    pub(super) async fn publish(
        self: &Arc<Self>,
        key: ObjectKey,
        version: Version,
        complete: impl FnOnce(&Self) -> Result<TempFile, StoreError> + Send + 'static,
    ) -> Result<(), StoreError> {
        let started = clock::round_start();
        let tree = self.clone();
        let first_attempt = async move {
            let temp_file = complete(&tree)?;
            tree.device_io.sync(temp_file.unsynced(Vec::new())).await?;
            Ok::<_, StoreError>(tree.attempt_link(key, version, temp_file).await)
        };
        let mut attempt = run_on_workers(self.clone(), first_attempt).await?;
        while let Some(temp_file) = attempt.blocked_file {
            if !pause_if_locked(&attempt.outcome, started).await {
                // Closing it frees its blocks, which may wait for the disk.
                self.device_io.workers.start(|| drop(temp_file));
                break;
            }
            let tree = self.clone();
            let again = async move { tree.attempt_link(key, version, temp_file).await };
            attempt = run_on_workers(self.clone(), again).await;
        }
        attempt.outcome
    }

    /// This blocks.
    async fn attempt_link(
        &self,
        key: ObjectKey,
        version: Version,
        temp_file: TempFile,
    ) -> LinkAttempt {
        let outcome = self.link_and_sync(key, version, &temp_file).await;
        let blocked_file = matches!(outcome, Err(StoreError::Locked(_))).then_some(temp_file);
        LinkAttempt { outcome, blocked_file }
    }

    /// Steps 2 to 4. This blocks.
    async fn link_and_sync(
        &self,
        key: ObjectKey,
        version: Version,
        temp_file: &TempFile,
    ) -> Result<(), StoreError> {
        let link =
            || self.with_ballast_if_tombstone(version.kind, || self.link(key, version, temp_file));
        let (is_alone, syncing) =
            self.change_links(key, temp_file.unsynced(self.changed_paths(key)), link)?;
        syncing.await?;
        let is_young = clock::now().since(version.timestamp) <= self.device_io.settings.reclaim_age;
        let awaits_commit = matches!(version.kind, Kind::Fragment { durable: false, .. });
        if !(awaits_commit || (is_alone && is_young && key.next_part_power.is_none())) {
            self.clean_up(key, version);
        }
        Ok(())
    }

    pub(super) async fn commit(
        self: &Arc<Self>,
        key: ObjectKey,
        timestamp: Timestamp,
        index: u8,
    ) -> Result<(), StoreError> {
        let started = clock::round_start();
        loop {
            let tree = self.clone();
            let attempt = async move {
                tree.rename_durable(key, timestamp, index)?.await?;
                tree.clean_up(key, Kind::Fragment { index, durable: true }.at(timestamp));
                Ok(())
            };
            let outcome = run_on_workers(self.clone(), attempt).await;
            if !pause_if_locked(&outcome, started).await {
                return outcome;
            }
        }
    }

    /// Completes once the object's file names would survive a power cut. A reader must not report a
    /// version before that: a peer would delete its own copy, and the proxy takes a conflict with a
    /// newer version for a success.
    pub(super) async fn wait_for_link_sync(
        self: &Arc<Self>,
        key: ObjectKey,
    ) -> Result<(), StoreError> {
        if !self.device_io.unsynced_links.contains(key.hash) {
            return self.device_io.check_health();
        }
        let dir = self.run(move |tree| open_dir(&tree.hash_dir(key.partition, key.hash)));
        let Some(dir) = dir.await? else { return Ok(()) };
        self.device_io.sync(Unsynced::new(dir, self.changed_paths(key))).await
    }

    fn rename_durable(
        &self,
        key: ObjectKey,
        timestamp: Timestamp,
        index: u8,
    ) -> Result<PendingSync, StoreError> {
        self.device_io.check_present()?;
        let [from, to] = [false, true]
            .map(|durable| Kind::Fragment { index, durable }.at(timestamp).to_string());
        let path = self.hash_dir(key.partition, key.hash);
        let open = || open_dir(&path)?.ok_or_else(|| StoreError::Busy(path.clone()));
        let rename_in = |partition| {
            let lock = self.lock(partition)?;
            let target = self.hash_dir(partition, key.hash);
            lock.invalidate(&[key.hash.suffix()])?;
            let renamed = if_present(fs::rename(target.join(&from), target.join(&to)))
                .doing("rename in", &target)?;
            if renamed.is_none() && partition == key.partition {
                let present = self.list(open()?, &path)?.versions();
                if !Resolution::of(&present, &FragmentSelector::default())
                    .needs_no_commit(timestamp)
                {
                    return Err(StoreError::Busy(path.clone()));
                }
            }
            Ok(())
        };
        let unsynced = Unsynced::new(open()?, self.changed_paths(key));
        Ok(self.change_links(key, unsynced, || target_partitions(key).try_for_each(rename_in))?.1)
    }
}

#[cfg(test)]
mod tests {
    use std::fs::File;
    use std::pin::pin;
    use std::time::Duration;

    use rustix::fs::{CWD, Mode, mkfifoat};
    use spinetail_protocol::PolicyIndex;
    use spinetail_runtime::block_on;

    use super::*;
    use crate::engine::Engine;
    use crate::fs::FsEngine;
    use crate::object::Scheme;
    use crate::tests::{Rig, key, name, time};

    #[test]
    fn a_version_is_shown_only_once_its_name_is_synced() {
        let rig = Rig::fs();
        let selector = FragmentSelector::default();
        let version = Kind::Tombstone.at(time(1));
        let device_io = rig.device_io();
        let pipe = rig.dir.path().join("pipe");
        let engine = FsEngine::new(device_io.clone(), PolicyIndex(0), Scheme::Replicated);
        let sync =
            |paths| device_io.sync(Unsynced::new(File::open(&device_io.path).unwrap(), paths));
        let tree = engine.tree();
        let metadata = Metadata::tombstone(name(0), time(1));
        let named = tree.hash_dir(key(0).partition, key(0).hash).join(version.to_string());
        let moment = Duration::from_millis(50);
        block_on(async {
            rig.put(1, 1, b"synced").await;
            let temp_file = tree.create_metadata_file(version, &metadata).unwrap();
            // The next sync meets a pipe, waits for a writer, and fails.
            mkfifoat(CWD, &pipe, Mode::RWXU).unwrap();
            drop(sync(vec![pipe.clone()]));
            let linker = tree.clone();
            let link = async move { linker.link_and_sync(key(0), version, &temp_file).await };
            let mut publishing = pin!(run_on_workers(tree.clone(), link));
            while !named.exists() {
                assert!(clock::timeout(moment, &mut publishing).await.is_none());
            }

            assert!(engine.open(key(1), &selector).await.is_ok());
            let mut opening = engine.open(key(0), &selector);
            assert!(clock::timeout(moment, &mut opening).await.is_none());
            File::create(&pipe).unwrap();
            assert!(matches!(opening.await, Err(StoreError::SyncFailed(_))));
            assert!(publishing.await.is_err());
        });
    }
}
