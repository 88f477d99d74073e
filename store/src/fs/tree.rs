//! One policy's directories: listing them, and taking out garbage and damage. These calls block.

use std::fs;
use std::mem::MaybeUninit;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::fs::{Mode, OFlags, RawDir};
use rustix::io::Errno;
use spinetail_protocol::{NameHash, Partition, PolicyIndex, Suffix};
use spinetail_runtime::clock;

use crate::device::Disk;
use crate::draft::make_dirs;
use crate::error::{IoContext, if_present};
use crate::{Holding, Resolution, Scheme, StoreError, Version, Wish};

pub(super) struct Tree {
    pub(super) disk: Arc<Disk>,
    /// Tells this tree's entries in a core's cache from those of others, present or past.
    pub(super) id: u64,
    policy: PolicyIndex,
    pub(super) scheme: Scheme,
    pub(super) objects_dir: PathBuf,
    pub(super) tmp_dir: Arc<Path>,
    /// Our own threads queue here for a partition, and so needn't poll its file lock.
    pub(super) turnstiles: [Mutex<()>; 64],
}

/// The files of one hash directory that are versions, by name.
pub(super) struct Listing(Vec<(Version, String)>);

impl Listing {
    pub(super) fn versions(&self) -> Vec<Version> {
        self.0.iter().map(|(version, _)| *version).collect()
    }

    /// The name as it is spelled on the disk.
    pub(super) fn name(&self, wanted: Version) -> &str {
        self.0.iter().find(|(version, _)| *version == wanted).map_or("", |(_, name)| name)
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
    let (mut buffer, mut names) = ([MaybeUninit::uninit(); 8 << 10], Vec::new());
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

/// Whether `objects_dir` has a version in it. Swift's daemons leave bookkeeping even where it has none.
pub(crate) fn holds_objects(objects_dir: &Path, scheme: Scheme) -> Result<bool, StoreError> {
    fn search(dir: &Path, levels: &[&dyn Fn(&str) -> bool]) -> Result<bool, StoreError> {
        let Some((belongs, below)) = levels.split_first() else { return Ok(true) };
        let names = match list_names(dir, |name| belongs(name).then(|| name.to_owned())) {
            Err(error) if error.errno() == Some(Errno::NOTDIR) => Vec::new(),
            listed => listed?,
        };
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

pub(crate) fn quarantine_dir(disk: &Disk, policy: PolicyIndex) -> PathBuf {
    disk.path.join("quarantined").join(policy.qualify("objects"))
}

/// Moves a file or directory to `quarantined/objects[-N]`, where an operator can look at it.
pub(crate) fn move_to_quarantine(
    disk: &Disk,
    policy: PolicyIndex,
    path: &Path,
) -> Result<(), StoreError> {
    let dir = quarantine_dir(disk, policy);
    make_dirs(&dir, &disk.path).doing("make", &dir)?;
    let mut target = dir.join(path.file_name().unwrap_or_default());
    if target.exists() {
        target.as_mut_os_string().push(format!("-{:032x}", fastrand::u128(..)));
    }
    if_present(fs::rename(path, target)).doing("quarantine", path).map(drop)
}

/// Whether the file system's answer means that a directory or file of an object is broken.
pub(super) fn is_damage(error: &StoreError) -> bool {
    matches!(error, StoreError::Damaged(_))
        || matches!(
            error.errno(),
            Some(Errno::NOTDIR | Errno::ISDIR | Errno::NODATA | Errno::UCLEAN)
        )
}

impl Tree {
    pub(super) fn new(disk: Arc<Disk>, policy: PolicyIndex, scheme: Scheme) -> Self {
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

    /// Runs `job` on one of the device's threads.
    pub(super) async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> T {
        let tree = self.clone();
        self.disk.workers.run(move || job(&tree)).await
    }

    pub(super) fn partition_dir(&self, partition: Partition) -> PathBuf {
        self.objects_dir.join(partition.to_string())
    }

    pub(super) fn hash_dir(&self, partition: Partition, hash: NameHash) -> PathBuf {
        self.objects_dir.join(format!("{partition}/{}/{hash}", hash.suffix()))
    }

    pub(super) fn list(&self, dir: impl AsFd, path: &Path) -> Result<Listing, StoreError> {
        let parse =
            |name: &str| Some((Version::from_file_name(name, self.scheme)?, name.to_owned()));
        read_names(dir, path, parse).map(Listing)
    }

    /// Removes the versions that `choose` picks, and the directory if that empties it. Returns the rest.
    pub(super) fn prune(
        &self,
        path: &Path,
        choose: impl FnOnce(&Listing) -> Vec<Version>,
    ) -> Result<Vec<Version>, StoreError> {
        let Some(dir) = open_dir(path)? else { return Ok(Vec::new()) };
        let listing = self.list(dir, path)?;
        let (mut unwanted, mut kept) = (choose(&listing), listing.versions());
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

    pub(super) fn remove_garbage(&self, path: &Path) -> Result<Vec<Version>, StoreError> {
        let settings = self.disk.settings;
        self.prune(path, |listing| {
            let is_settled = |version| {
                let written =
                    fs::metadata(path.join(listing.name(version))).and_then(|file| file.modified());
                written.is_ok_and(|written| {
                    written.elapsed().is_ok_and(|age| age >= settings.commit_window)
                })
            };
            Resolution::of(&listing.versions(), &Wish::default()).garbage(
                clock::now(),
                settings.reclaim_age,
                is_settled,
            )
        })
    }

    /// Moves an object's directory aside, so that repair will refill it.
    pub(super) fn quarantine(
        &self,
        partition: Partition,
        hash: NameHash,
        why: &StoreError,
    ) -> Result<(), StoreError> {
        let path = self.hash_dir(partition, hash);
        tracing::error!("quarantining {path:?}: {why}");
        let lock = self.lock(partition)?;
        // If it is the suffix that is no directory, that is what must go.
        let suffix_dir = path.parent().filter(|suffix_dir| suffix_dir.is_file());
        move_to_quarantine(&self.disk, self.policy, suffix_dir.unwrap_or(&path))?;
        lock.invalidate(&[hash.suffix()])
    }

    /// The objects of one suffix after cleaning, and whether anything was reclaimed whole.
    pub(super) fn sweep_suffix(
        &self,
        partition: Partition,
        suffix: Suffix,
    ) -> Result<(Vec<Holding>, bool), StoreError> {
        let suffix_dir = self.partition_dir(partition).join(suffix.to_string());
        let hashes = match list_names(&suffix_dir, |name| {
            NameHash::from_hex(name).filter(|hash| hash.suffix() == suffix)
        }) {
            Err(error) if error.errno() == Some(Errno::NOTDIR) => Vec::new(),
            listed => listed?,
        };
        let (mut holdings, listed) = (Vec::new(), hashes.len());
        for hash in hashes {
            match self.remove_garbage(&self.hash_dir(partition, hash)) {
                Ok(versions) => {
                    holdings.extend((!versions.is_empty()).then_some(Holding { hash, versions }))
                }
                Err(error) if is_damage(&error) => self.quarantine(partition, hash, &error)?,
                Err(error) => return Err(error),
            }
        }
        if holdings.is_empty() {
            let _ = fs::remove_dir(suffix_dir);
        }
        let changed = holdings.is_empty() || holdings.len() < listed;
        Ok((holdings, changed))
    }

    pub(super) fn holdings(
        &self,
        partition: Partition,
        suffixes: &[Suffix],
    ) -> Result<Vec<Holding>, StoreError> {
        let (mut all, mut stale) = (Vec::new(), Vec::new());
        for &suffix in suffixes {
            let (holdings, changed) = self.sweep_suffix(partition, suffix)?;
            all.extend(holdings);
            stale.extend(changed.then_some(suffix));
        }
        if !stale.is_empty() && self.partition_dir(partition).exists() {
            self.lock(partition)?.invalidate(&stale)?;
        }
        Ok(all)
    }

    pub(super) fn remove(
        &self,
        partition: Partition,
        holdings: &[Holding],
    ) -> Result<(), StoreError> {
        for holding in holdings {
            let (lock, path) = (self.lock(partition)?, self.hash_dir(partition, holding.hash));
            lock.invalidate(&[holding.hash.suffix()])?;
            self.prune(&path, |_| holding.versions.clone())?;
            let _ = path.parent().map(fs::remove_dir);
        }
        self.lock(partition)?.remove_partition_if_empty()
    }
}
