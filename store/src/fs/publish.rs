//! The order in which a version becomes part of an object: its file is synced, then named, then the
//! name is synced, and only then is it shown, or anything that it replaces removed.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;

use spinetail_protocol::{Partition, Timestamp};
use spinetail_runtime::{Workers, clock};

use super::hashes::INVALIDATIONS;
use super::tree::{Tree, open_dir};
use super::xattr::write_metadata;
use crate::disk::Syncing;
use crate::draft::TempFile;
use crate::error::{IoContext, if_present};
use crate::unsynced::{Unsynced, directories_above};
use crate::{FragmentSelector, Kind, Metadata, ObjectKey, Resolution, StoreError, Version};

/// The partitions that get a write: the request's, and the one under the ring's next power.
pub(super) fn targets(place: ObjectKey) -> impl Iterator<Item = Partition> {
    let next = place.next_part_power.map(|power| place.hash.partition(power));
    [place.partition].into_iter().chain(next.filter(|next| *next != place.partition))
}

impl Tree {
    pub(super) fn changed_paths(&self, place: ObjectKey) -> Vec<PathBuf> {
        let paths = targets(place).flat_map(|partition| {
            let dir = self.hash_dir(partition, place.hash);
            let log = self.partition_dir(partition).join(INVALIDATIONS);
            let above: Vec<_> = directories_above(&dir, &self.disk.path).collect();
            [dir, log].into_iter().chain(above)
        });
        paths.collect()
    }

    /// The writes have succeeded whatever happens here: the next visit to a directory tries again.
    pub(super) async fn clean_up(self: &Arc<Self>, written: Vec<(ObjectKey, Version)>) {
        let clean = move |tree: &Tree| {
            for &(place, version) in &written {
                // Once the ring has switched to the next power, the older versions lie under the previous one.
                let previous = place
                    .next_part_power
                    .map(|power| place.hash.partition(power.saturating_sub(1)));
                for partition in targets(place).chain(previous.filter(|it| *it != place.partition))
                {
                    tree.remove_garbage(&tree.hash_dir(partition, place.hash), Some(version))?;
                }
                Workers::give_way();
            }
            Ok(())
        };
        if let Err(error) = self.run(clean).await {
            tracing::warn!("{error}");
        }
    }

    fn for_kind<T>(
        &self,
        kind: Kind,
        step: impl Fn() -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        if kind == Kind::Tombstone { self.disk.even_if_full(step) } else { step() }
    }

    /// The file of a version that has no content. This blocks.
    pub(super) fn draft_mark(
        &self,
        version: Version,
        metadata: &Metadata,
    ) -> Result<TempFile, StoreError> {
        self.for_kind(version.kind, || {
            let draft = TempFile::create(&self.tmp_dir)?;
            write_metadata(&draft.file, metadata).doing("set xattrs in", &self.tmp_dir)?;
            Ok(draft)
        })
    }

    /// Returns whether the version is the first in its directories. This blocks.
    fn link(
        &self,
        place: ObjectKey,
        version: Version,
        draft: &TempFile,
    ) -> Result<bool, StoreError> {
        self.disk.check_present()?;
        let mut is_alone = true;
        for partition in targets(place) {
            let lock = self.lock(partition)?;
            lock.invalidate(&[place.hash.suffix()])?;
            is_alone &=
                draft.link(&self.hash_dir(partition, place.hash).join(version.to_string()))?;
        }
        Ok(is_alone)
    }

    /// Makes a `change` to the names at `place`, and queues the sync that readers then wait for.
    /// This blocks.
    fn naming<T>(
        &self,
        place: ObjectKey,
        unsynced: Unsynced,
        change: impl FnOnce() -> Result<T, StoreError>,
    ) -> Result<(T, Syncing), StoreError> {
        let unsynced = unsynced.ending(self.disk.namings.begin(place.hash));
        match change() {
            Ok(changed) => Ok((changed, self.disk.sync(unsynced))),
            Err(error) => {
                // It may have got as far as the second partition.
                drop(place.next_part_power.map(|_| self.disk.sync(unsynced)));
                Err(error)
            }
        }
    }

    pub(super) async fn publish(
        self: &Arc<Self>,
        place: ObjectKey,
        version: Version,
        draft: TempFile,
    ) -> Result<(), StoreError> {
        self.disk.sync(draft.unsynced(Vec::new())).await?;
        let link = move |tree: &Tree| {
            tree.naming(place, draft.unsynced(tree.changed_paths(place)), || {
                tree.for_kind(version.kind, || tree.link(place, version, &draft))
            })
        };
        let (is_alone, syncing) = self.run(link).await?;
        syncing.await?;
        let is_young = clock::now().since(version.timestamp) <= self.disk.settings.reclaim_age;
        let awaits_commit = matches!(version.kind, Kind::Fragment { durable: false, .. });
        if !(awaits_commit || (is_alone && is_young && place.next_part_power.is_none())) {
            self.clean_up(vec![(place, version)]).await;
        }
        Ok(())
    }

    pub(super) async fn commit(
        self: &Arc<Self>,
        place: ObjectKey,
        timestamp: Timestamp,
        index: u8,
    ) -> Result<(), StoreError> {
        self.run(move |tree| tree.rename_durable(place, timestamp, index)).await?.await?;
        self.clean_up(vec![(place, Kind::Fragment { index, durable: true }.at(timestamp))]).await;
        Ok(())
    }

    /// Ends once the names that have been seen at `place` would survive a power cut. A peer drops
    /// its copy on our word, and the proxy takes a conflict with a newer version for a success.
    pub(super) async fn settle(self: &Arc<Self>, place: ObjectKey) -> Result<(), StoreError> {
        if !self.disk.namings.contains(place.hash) {
            return self.disk.check_health();
        }
        let dir = self.run(move |tree| open_dir(&tree.hash_dir(place.partition, place.hash)));
        let Some(dir) = dir.await? else { return Ok(()) };
        self.disk.sync(Unsynced::new(dir, self.changed_paths(place))).await
    }

    fn rename_durable(
        &self,
        place: ObjectKey,
        timestamp: Timestamp,
        index: u8,
    ) -> Result<Syncing, StoreError> {
        self.disk.check_present()?;
        let [from, to] = [false, true]
            .map(|durable| Kind::Fragment { index, durable }.at(timestamp).to_string());
        let path = self.hash_dir(place.partition, place.hash);
        let open = || open_dir(&path)?.ok_or_else(|| StoreError::Busy(path.clone()));
        let rename_in = |partition| {
            let lock = self.lock(partition)?;
            let target = self.hash_dir(partition, place.hash);
            lock.invalidate(&[place.hash.suffix()])?;
            let renamed = if_present(fs::rename(target.join(&from), target.join(&to)))
                .doing("rename in", &target)?;
            if renamed.is_none() && partition == place.partition {
                let present = self.list(open()?, &path)?.versions();
                if !Resolution::of(&present, &FragmentSelector::default()).has_settled(timestamp) {
                    return Err(StoreError::Busy(path.clone()));
                }
            }
            Ok(())
        };
        let unsynced = Unsynced::new(open()?, self.changed_paths(place));
        Ok(self.naming(place, unsynced, || targets(place).try_for_each(rename_in))?.1)
    }
}

#[cfg(test)]
mod tests {
    use std::fs::File;
    use std::pin::pin;
    use std::time::Duration;

    use futures::FutureExt;
    use rustix::fs::{CWD, Mode, mkfifoat};
    use spinetail_protocol::PolicyIndex;
    use spinetail_runtime::block_on;

    use super::*;
    use crate::fs::FsEngine;
    use crate::tests::{Rig, name, place, time};
    use crate::{Engine, Scheme};

    #[test]
    fn a_version_is_shown_only_once_its_name_is_synced() {
        let rig = Rig::fs();
        let wish = FragmentSelector::default();
        let version = Kind::Tombstone.at(time(1));
        let disk = rig.disk();
        let pipe = rig.dir.path().join("pipe");
        let engine = FsEngine::new(disk.clone(), PolicyIndex(0), Scheme::Replicated);
        let sync = |paths| disk.sync(Unsynced::new(File::open(&disk.path).unwrap(), paths));
        let tree = &engine.0;
        let metadata = Metadata::tombstone(name(0), time(1));
        let named = tree.hash_dir(place(0).partition, place(0).hash).join(version.to_string());
        let moment = Duration::from_millis(50);
        block_on(async {
            rig.put(1, 1, b"synced").await;
            let draft = tree.draft_mark(version, &metadata).unwrap();
            let mut publishing = pin!(tree.publish(place(0), version, draft));
            // The file's own sync gets through. The next meets a pipe, waits for a writer, and fails.
            let stall = || mkfifoat(CWD, &pipe, Mode::RWXU).map(|()| sync(vec![pipe.clone()]));
            let lock = tree.lock(place(0).partition).unwrap();
            assert!(publishing.as_mut().now_or_never().is_none());
            sync(Vec::new()).await.unwrap();
            drop((stall().unwrap(), lock));
            while !named.exists() {
                assert!(clock::timeout(moment, &mut publishing).await.is_none());
            }

            assert!(engine.open(place(1), &wish).await.is_ok());
            let mut opening = engine.open(place(0), &wish);
            assert!(clock::timeout(moment, &mut opening).await.is_none());
            File::create(&pipe).unwrap();
            assert!(matches!(opening.await, Err(StoreError::SyncFailed(_))));
            assert!(publishing.await.is_err());
        });
    }
}
