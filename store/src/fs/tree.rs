//! One policy's directories: listing them, and taking out garbage. These calls block.

use std::collections::BTreeSet;
use std::fs;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use spinetail_protocol::{NameHash, Partition, PolicyIndex, Suffix};
use spinetail_runtime::{Workers, clock, disk};

use crate::device::dirs::{list_if_dir, list_or_clear, open_dir, read_names};
use crate::device::io::{DeviceIo, HoldsDevice};
use crate::device::stale_files::{is_older_than, is_rsync_temp_file, remove_if_abandoned};
use crate::engine::{ObjectKey, ObjectVersions, Removal};
use crate::error::{IoContext, StoreError, if_present};
use crate::object::{FragmentSelector, Resolution, Scheme, Version, replaces_all};

const LOCK_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_SUFFIXES_WITHOUT_LISTING: usize = 64;

pub(super) struct Tree {
    pub(super) device_io: Arc<DeviceIo>,
    /// Tells this tree's entries in a core's cache from those of others, present or past.
    pub(super) id: u64,
    pub(super) policy: PolicyIndex,
    pub(super) scheme: Scheme,
    pub(super) objects_dir: PathBuf,
    pub(super) tmp_dir: Arc<Path>,
    /// Our own threads wait for a partition on one of these, so they need not poll its file lock.
    pub(super) lock_stripes: Arc<[Mutex<()>; 64]>,
}

/// The files of one hash directory that are versions, by name.
pub(super) struct HashDirListing {
    named: Vec<(Version, String)>,
    /// The names of rsync's unfinished files.
    rsync_files: Vec<String>,
}

impl HashDirListing {
    pub(super) fn versions(&self) -> Vec<Version> {
        self.named.iter().map(|(version, _)| *version).collect()
    }

    /// The name as it is spelled on the disk.
    pub(super) fn name(&self, wanted: Version) -> &str {
        self.named.iter().find(|(version, _)| *version == wanted).map_or("", |(_, name)| name)
    }
}

/// Whether `objects_dir` has a version in it. Swift's daemons leave bookkeeping even where it has
/// none.
pub(crate) fn holds_objects(objects_dir: &Path, scheme: Scheme) -> Result<bool, StoreError> {
    fn search(dir: &Path, levels: &[&dyn Fn(&str) -> bool]) -> Result<bool, StoreError> {
        let Some((belongs, below)) = levels.split_first() else { return Ok(true) };
        let names = list_if_dir(dir, |name| belongs(name).then(|| name.to_owned()))?;
        names.iter().try_fold(false, |found, name| Ok(found || search(&dir.join(name), below)?))
    }
    let levels: [&dyn Fn(&str) -> bool; 4] = [
        &|name| name.parse::<Partition>().is_ok(),
        &|name| Suffix::parse(name).is_some(),
        &|name| NameHash::from_hex(name).is_some(),
        &|name| Version::from_file_name(name, scheme).is_some(),
    ];
    search(objects_dir, &levels)
}

impl HoldsDevice for Tree {
    fn io(&self) -> &DeviceIo {
        &self.device_io
    }
}

/// Waits before another attempt, and returns true, if `outcome` tells of a locked partition and the
/// attempts that began at `started` may go on. The wait is on the core, so that one locked
/// partition does not use up the threads.
pub(super) async fn pause_if_locked<T>(outcome: &Result<T, StoreError>, started: Instant) -> bool {
    let waited = clock::round_start() - started;
    let goes_on = matches!(outcome, Err(StoreError::Locked(_))) && waited <= LOCK_TIMEOUT;
    if goes_on {
        clock::sleep((waited / 4).max(Duration::from_millis(1))).await;
    }
    goes_on
}

impl Tree {
    pub(super) fn new(device_io: Arc<DeviceIo>, policy: PolicyIndex, scheme: Scheme) -> Self {
        Self {
            id: fastrand::u64(..),
            policy,
            scheme,
            objects_dir: device_io.path.join(policy.qualify("objects")),
            tmp_dir: device_io.path.join(policy.qualify("tmp")).into(),
            lock_stripes: Arc::new(std::array::from_fn(|_| Mutex::new(()))),
            device_io,
        }
    }

    /// The same tree, sharing no reference count that a request changes.
    pub(super) fn copy(&self) -> Self {
        Self {
            device_io: self.device_io.clone(),
            objects_dir: self.objects_dir.clone(),
            tmp_dir: Arc::from(&*self.tmp_dir),
            lock_stripes: self.lock_stripes.clone(),
            ..*self
        }
    }

    /// Runs `job` on one of the device's threads, and again for as long as it finds a partition
    /// locked.
    pub(super) async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl Fn(&Self) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, StoreError> {
        let tree = self.clone();
        let mut attempt = move || job(&tree);
        let started = clock::round_start();
        loop {
            let outcome;
            // The thread hands the closure back, so that it can be run again.
            (outcome, attempt) = self.device_io.workers.run(move || (attempt(), attempt)).await;
            if !pause_if_locked(&outcome, started).await {
                return outcome;
            }
        }
    }

    pub(super) fn partition_dir(&self, partition: Partition) -> PathBuf {
        self.objects_dir.join(partition.to_string())
    }

    pub(super) fn hash_dir(&self, partition: Partition, hash: NameHash) -> PathBuf {
        self.objects_dir.join(format!("{partition}/{}/{hash}", hash.suffix()))
    }

    pub(super) fn list(&self, dir: impl AsFd, path: &Path) -> Result<HashDirListing, StoreError> {
        let mut listing = HashDirListing { named: Vec::new(), rsync_files: Vec::new() };
        for name in
            read_names(dir, path, |name| (!matches!(name, "." | "..")).then(|| name.to_owned()))?
        {
            match Version::from_file_name(&name, self.scheme) {
                Some(version) => listing.named.push((version, name)),
                None => listing.rsync_files.extend(is_rsync_temp_file(&name).then_some(name)),
            }
        }
        listing.named.sort();
        Ok(listing)
    }

    /// Removes the versions that `choose` picks, and the directory if that empties it. Returns the
    /// rest.
    pub(super) fn prune(
        &self,
        path: &Path,
        choose: impl FnOnce(&fs::File, &HashDirListing) -> Result<Vec<Version>, StoreError>,
    ) -> Result<Vec<Version>, StoreError> {
        let Some(dir) = open_dir(path)? else { return Ok(Vec::new()) };
        let listing = self.list(&dir, path)?;
        let mut unwanted = choose(&dir, &listing)?;
        let mut kept = listing.versions();
        // Oldest first: a tombstone must outlast the data that it hides.
        unwanted.sort();
        for version in unwanted.iter().filter(|version| kept.contains(version)) {
            if_present(fs::remove_file(path.join(listing.name(*version))))
                .doing("remove a file in", path)?;
        }
        kept.retain(|version| !unwanted.contains(version));
        if kept.is_empty() {
            // It stays if a writer, or rsync, has put something in it.
            let _ = fs::remove_dir(path);
        }
        Ok(kept)
    }

    pub(super) fn sync(&self, file: &fs::File) -> Result<(), StoreError> {
        self.device_io.check_health()?;
        disk::sync_all(file).map_err(|error| self.device_io.fail(error))
    }

    /// `synced` is a version that is known to survive a power cut.
    pub(super) fn remove_garbage(
        &self,
        path: &Path,
        synced: Option<Version>,
    ) -> Result<Vec<Version>, StoreError> {
        let settings = self.device_io.settings;
        self.prune(path, |dir, listing| {
            listing.rsync_files.iter().for_each(|name| remove_if_abandoned(&path.join(name)));
            let is_past_commit_window =
                |version| is_older_than(&path.join(listing.name(version)), settings.commit_window);
            let resolution = Resolution::of(&listing.versions(), &FragmentSelector::default());
            let obsolete = &resolution.obsolete;
            if !(obsolete.is_empty() || synced.is_some_and(|it| replaces_all(it, obsolete))) {
                // The version that replaces them may come from a writer that has not synced its
                // name.
                self.sync(dir)?;
            }
            Ok(resolution.garbage(clock::now(), settings.reclaim_age, is_past_commit_window))
        })
    }

    /// The objects of one suffix after cleaning, and whether it is empty or has lost one.
    pub(super) fn clean_suffix(
        &self,
        partition: Partition,
        suffix: Suffix,
    ) -> Result<(Vec<ObjectVersions>, bool), StoreError> {
        let suffix_dir = self.partition_dir(partition).join(suffix.to_string());
        let hashes = list_or_clear(&self.device_io.path, &suffix_dir, |name| {
            NameHash::from_hex(name).filter(|hash| hash.suffix() == suffix)
        })?;
        let mut objects = Vec::new();
        let listed = hashes.len();
        for hash in hashes {
            let versions = self.unless_damaged(ObjectKey::new(partition, hash), |path| {
                self.remove_garbage(path, None)
            })?;
            objects.extend(
                versions
                    .filter(|versions| !versions.is_empty())
                    .map(|versions| ObjectVersions { hash, versions }),
            );
            Workers::give_way();
        }
        if objects.is_empty() {
            let _ = fs::remove_dir(suffix_dir);
        }
        let changed = objects.is_empty() || objects.len() < listed;
        Ok((objects, changed))
    }

    pub(super) fn list_versions(
        &self,
        partition: Partition,
        suffixes: &[Suffix],
    ) -> Result<Vec<ObjectVersions>, StoreError> {
        let dir = self.partition_dir(partition);
        // Most of a long list of suffixes will not exist, so one listing is cheaper than trying
        // each.
        let present = (suffixes.len() > MAX_SUFFIXES_WITHOUT_LISTING)
            .then(|| list_or_clear(&self.device_io.path, &dir, |name| Suffix::parse(name)))
            .transpose()?;
        let mut all = Vec::new();
        let mut stale = Vec::new();
        for &suffix in suffixes {
            let is_absent =
                present.as_ref().is_some_and(|present| present.binary_search(&suffix).is_err());
            let (objects, changed) =
                if is_absent { (Vec::new(), true) } else { self.clean_suffix(partition, suffix)? };
            all.extend(objects);
            stale.extend(changed.then_some(suffix));
        }
        if !stale.is_empty() && dir.exists() {
            self.lock(partition)?.invalidate_cached(stale)?;
        }
        Ok(all)
    }

    pub(super) fn remove(
        &self,
        partition: Partition,
        removals: &[Removal],
    ) -> Result<(), StoreError> {
        for removal in removals {
            let hash = removal.observed.hash;
            let lock = self.lock(partition)?;
            let path = self.hash_dir(partition, hash);
            lock.invalidate(&[hash.suffix()])?;
            self.prune(&path, |_, listing| {
                Ok(removal.versions_to_remove(&listing.versions()).to_vec())
            })?;
            let _ = path.parent().map(fs::remove_dir);
        }
        // The removals must be synced. A copy that came back after a power cut would be missing
        // from the hashes, and so would never be removed.
        let hash_dirs = removals.iter().map(|it| self.hash_dir(partition, it.observed.hash));
        for path in hash_dirs.filter_map(|path| surviving_dir(&path)).collect::<BTreeSet<_>>() {
            open_dir(&path)?.map_or(Ok(()), |dir| self.sync(&dir))?;
        }
        self.lock(partition)?.remove_partition_if_empty()
    }
}

/// Where the last removal from `hash_dir` has to be synced. If even its suffix has gone, that is
/// the partition's directory, which is synced before its hashes are renewed.
fn surviving_dir(hash_dir: &Path) -> Option<PathBuf> {
    hash_dir.ancestors().take(2).find(|dir| dir.is_dir()).map(Path::to_path_buf)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_removal_is_synced_in_the_directory_that_outlives_it() {
        let partition = tempfile::tempdir().unwrap();
        let at = |path: &str| partition.path().join(path);
        fs::create_dir_all(at("abc/kept")).unwrap();
        let synced = ["abc/kept", "abc/gone", "def/gone"].map(|path| surviving_dir(&at(path)));
        assert_eq!(synced, [Some(at("abc/kept")), Some(at("abc")), None]);
    }
}
