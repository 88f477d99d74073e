//! One policy's directories: listing them, and taking out garbage. These calls block.

use std::collections::BTreeSet;
use std::fs;
use std::mem::MaybeUninit;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rustix::fs::{Mode, OFlags, RawDir};
use rustix::io::Errno;
use spinetail_protocol::{NameHash, Partition, PolicyIndex, Suffix};
use spinetail_runtime::{Workers, clock, disk};

use crate::disk::DeviceIo;
use crate::error::{IoContext, if_present};
use crate::leftovers::{is_older_than, is_rsyncs, remove_if_abandoned};
use crate::obstruction::clear_obstruction;
use crate::resolve::replaces_all;
use crate::{
    FragmentSelector, ObjectKey, ObjectVersions, Removal, Resolution, Scheme, StoreError, Version,
};

const LOCK_PATIENCE: Duration = Duration::from_secs(10);
const MAX_BLIND_SUFFIXES: usize = 64;

pub(super) struct Tree {
    pub(super) disk: Arc<DeviceIo>,
    /// Tells this tree's entries in a core's cache from those of others, present or past.
    pub(super) id: u64,
    pub(super) policy: PolicyIndex,
    pub(super) scheme: Scheme,
    pub(super) objects_dir: PathBuf,
    pub(super) tmp_dir: Arc<Path>,
    /// Our own threads queue here for a partition, and so needn't poll its file lock.
    pub(super) turnstiles: [Mutex<()>; 64],
}

/// The files of one hash directory that are versions, by name.
pub(super) struct Listing {
    named: Vec<(Version, String)>,
    /// The names of rsync's unfinished files.
    strays: Vec<String>,
}

impl Listing {
    pub(super) fn versions(&self) -> Vec<Version> {
        self.named.iter().map(|(version, _)| *version).collect()
    }

    /// The name as it is spelled on the disk.
    pub(super) fn name(&self, wanted: Version) -> &str {
        self.named.iter().find(|(version, _)| *version == wanted).map_or("", |(_, name)| name)
    }
}

pub(super) fn open_dir(dir: &Path) -> Result<Option<fs::File>, StoreError> {
    let opened =
        rustix::fs::open(dir, OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty());
    Ok(if_present(opened).doing("open", dir)?.map(fs::File::from))
}

fn read_names<T: Ord>(
    dir: impl AsFd,
    path: &Path,
    parse: impl Fn(&str) -> Option<T>,
) -> Result<Vec<T>, StoreError> {
    let mut buffer = [MaybeUninit::uninit(); 8 << 10];
    let mut names = Vec::new();
    let mut entries = RawDir::new(dir, &mut buffer);
    // A directory that is removed while we read it has no more entries.
    while let Some(entry) = if_present(entries.next().transpose()).doing("list", path)?.flatten() {
        names.extend(entry.file_name().to_str().ok().and_then(&parse));
    }
    names.sort();
    Ok(names)
}

/// The entries of `dir` that `parse` accepts, sorted. A missing directory is empty.
pub(crate) fn list_names<T: Ord>(
    dir: &Path,
    parse: impl Fn(&str) -> Option<T>,
) -> Result<Vec<T>, StoreError> {
    open_dir(dir)?.map_or(Ok(Vec::new()), |opened| read_names(opened, dir, parse))
}

/// As [`list_names`], for those who only look: a file in the directory's place holds nothing.
pub(crate) fn list_if_dir<T: Ord>(
    dir: &Path,
    parse: impl Fn(&str) -> Option<T>,
) -> Result<Vec<T>, StoreError> {
    match list_names(dir, parse) {
        Err(error) if error.errno() == Some(Errno::NOTDIR) => Ok(Vec::new()),
        listed => listed,
    }
}

/// As [`list_names`], for jobs: a file in the directory's place is taken out of the way.
pub(crate) fn list_or_clear<T: Ord>(
    device: &Path,
    dir: &Path,
    parse: impl Fn(&str) -> Option<T>,
) -> Result<Vec<T>, StoreError> {
    match list_names(dir, &parse) {
        Err(error) if error.errno() == Some(Errno::NOTDIR) => {
            clear_obstruction(device, dir).doing("clear the way to", dir)?;
            list_names(dir, parse)
        }
        listed => listed,
    }
}

/// Whether `objects_dir` has a version in it. Swift's daemons leave bookkeeping even where it has none.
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

impl Tree {
    pub(super) fn new(disk: Arc<DeviceIo>, policy: PolicyIndex, scheme: Scheme) -> Self {
        Self {
            id: fastrand::u64(..),
            policy,
            scheme,
            objects_dir: disk.path.join(policy.qualify("objects")),
            tmp_dir: disk.path.join(policy.qualify("tmp")).into(),
            turnstiles: std::array::from_fn(|_| Mutex::new(())),
            disk,
        }
    }

    /// Runs `job` on one of the device's threads. While it meets a lock it is run again, and
    /// waits on the core meanwhile: one locked partition must not use up the threads.
    pub(super) async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl Fn(&Self) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, StoreError> {
        let mut job = (self.clone(), job);
        let started = clock::round_start();
        loop {
            let outcome;
            (outcome, job) = self.disk.workers.run(move || (job.1(&job.0), job)).await;
            let waited = clock::round_start() - started;
            if !matches!(outcome, Err(StoreError::Locked(_))) || waited > LOCK_PATIENCE {
                return outcome;
            }
            clock::sleep((waited / 4).max(Duration::from_millis(1))).await;
        }
    }

    pub(super) fn partition_dir(&self, partition: Partition) -> PathBuf {
        self.objects_dir.join(partition.to_string())
    }

    pub(super) fn hash_dir(&self, partition: Partition, hash: NameHash) -> PathBuf {
        self.objects_dir.join(format!("{partition}/{}/{hash}", hash.suffix()))
    }

    pub(super) fn list(&self, dir: impl AsFd, path: &Path) -> Result<Listing, StoreError> {
        let mut listing = Listing { named: Vec::new(), strays: Vec::new() };
        for name in
            read_names(dir, path, |name| (!matches!(name, "." | "..")).then(|| name.to_owned()))?
        {
            match Version::from_file_name(&name, self.scheme) {
                Some(version) => listing.named.push((version, name)),
                None => listing.strays.extend(is_rsyncs(&name).then_some(name)),
            }
        }
        listing.named.sort();
        Ok(listing)
    }

    /// Removes the versions that `choose` picks, and the directory if that empties it. Returns the rest.
    pub(super) fn prune(
        &self,
        path: &Path,
        choose: impl FnOnce(&fs::File, &Listing) -> Result<Vec<Version>, StoreError>,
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
        self.disk.check_health()?;
        disk::sync_all(file).map_err(|error| self.disk.fail(error))
    }

    /// `synced` is a version that is known to survive a power cut.
    pub(super) fn remove_garbage(
        &self,
        path: &Path,
        synced: Option<Version>,
    ) -> Result<Vec<Version>, StoreError> {
        let settings = self.disk.settings;
        self.prune(path, |dir, listing| {
            listing.strays.iter().for_each(|stray| remove_if_abandoned(&path.join(stray)));
            let is_settled =
                |version| is_older_than(&path.join(listing.name(version)), settings.commit_window);
            let resolution = Resolution::of(&listing.versions(), &FragmentSelector::default());
            let obsolete = &resolution.obsolete;
            if !(obsolete.is_empty() || synced.is_some_and(|it| replaces_all(it, obsolete))) {
                // What replaces them may be from a writer that has yet to sync its name, or has failed to.
                self.sync(dir)?;
            }
            Ok(resolution.garbage(clock::now(), settings.reclaim_age, is_settled))
        })
    }

    /// The objects of one suffix after cleaning, and whether it is empty or has lost one.
    pub(super) fn sweep_suffix(
        &self,
        partition: Partition,
        suffix: Suffix,
    ) -> Result<(Vec<ObjectVersions>, bool), StoreError> {
        let suffix_dir = self.partition_dir(partition).join(suffix.to_string());
        let hashes = list_or_clear(&self.disk.path, &suffix_dir, |name| {
            NameHash::from_hex(name).filter(|hash| hash.suffix() == suffix)
        })?;
        let mut holdings = Vec::new();
        let listed = hashes.len();
        for hash in hashes {
            let versions = self.unless_damaged(ObjectKey::new(partition, hash), |path| {
                self.remove_garbage(path, None)
            })?;
            holdings.extend(
                versions
                    .filter(|versions| !versions.is_empty())
                    .map(|versions| ObjectVersions { hash, versions }),
            );
            Workers::give_way();
        }
        if holdings.is_empty() {
            let _ = fs::remove_dir(suffix_dir);
        }
        let changed = holdings.is_empty() || holdings.len() < listed;
        Ok((holdings, changed))
    }

    pub(super) fn list_versions(
        &self,
        partition: Partition,
        suffixes: &[Suffix],
    ) -> Result<Vec<ObjectVersions>, StoreError> {
        let dir = self.partition_dir(partition);
        // To ask for many is to guess, and most of those guesses would miss.
        let present = (suffixes.len() > MAX_BLIND_SUFFIXES)
            .then(|| list_or_clear(&self.disk.path, &dir, |name| Suffix::parse(name)))
            .transpose()?;
        let mut all = Vec::new();
        let mut stale = Vec::new();
        for &suffix in suffixes {
            let is_absent =
                present.as_ref().is_some_and(|present| present.binary_search(&suffix).is_err());
            let (holdings, changed) =
                if is_absent { (Vec::new(), true) } else { self.sweep_suffix(partition, suffix)? };
            all.extend(holdings);
            stale.extend(changed.then_some(suffix));
        }
        if !stale.is_empty() && dir.exists() {
            self.lock(partition)?.forget(stale)?;
        }
        Ok(all)
    }

    pub(super) fn remove(
        &self,
        partition: Partition,
        removals: &[Removal],
    ) -> Result<(), StoreError> {
        for removal in removals {
            let hash = removal.judged.hash;
            let lock = self.lock(partition)?;
            let path = self.hash_dir(partition, hash);
            lock.invalidate(&[hash.suffix()])?;
            self.prune(&path, |_, listing| Ok(removal.takes(&listing.versions()).to_vec()))?;
            let _ = path.parent().map(fs::remove_dir);
        }
        // What a power cut brought back would be missing from the hashes, and so never be removed.
        let hash_dirs = removals.iter().map(|it| self.hash_dir(partition, it.judged.hash));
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
