//! A partition's cached suffix hashes: `hashes.pkl`, the log of changes `hashes.invalid`, and the
//! lock on both. These calls block.
//!
//! If a line of `hashes.invalid` names no suffix that the partition has or had, the whole partition
//! is hashed again. A cached hash is dropped once its suffix or its fragment index proves not to be
//! there. Other damage, or a power cut between a link and its sync, can hide a change from
//! replication until the partition's next sweep: a quarter of `reclaim_age` at most.

use std::collections::BTreeMap;
use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::ErrorKind::{NotADirectory, NotFound};
use std::io::{Seek, Write};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::Duration;

use parking_lot::MutexGuard;
use spinetail_protocol::pickle::{self, Value};
use spinetail_protocol::{Partition, Suffix};
use spinetail_runtime::{clock, disk};

use super::tree::Tree;
use crate::device::dirs::{list_names, make_dirs};
use crate::error::{IoContext, StoreError, if_present};
use crate::object::{SuffixHash, SuffixHashes};

pub(super) const INVALIDATIONS: &str = "hashes.invalid";
const HASHES: &str = "hashes.pkl";
const NEW_HASHES: &str = "hashes.pkl.new";
const LOCK: &str = ".lock";
const LOCK_STRIPE_TIMEOUT: Duration = Duration::from_millis(20);
const LOCK_ATTEMPTS: usize = 4;
/// A longer log is folded into the pickle by the writer, in case no replicator comes to do it.
const MAX_INVALIDATION_BYTES: u64 = 256 << 10;

/// `hashes.pkl`. A suffix without a hash has changed since it was last hashed.
#[derive(Clone, Default, PartialEq)]
pub(super) struct HashesFile {
    suffixes: BTreeMap<Suffix, Option<SuffixHash>>,
    /// Whether `suffixes` names all that the partition has.
    valid: bool,
    /// Differs after each write, even one that changes nothing else.
    pub(super) updated: f64,
}

impl HashesFile {
    pub(super) fn from_pickle(pickle: &Value) -> Option<Self> {
        let mut cached = Self { valid: true, ..Self::default() };
        for (key, value) in pickle.as_dict()? {
            match (key.as_str()?, value) {
                ("valid", _) => cached.valid = *value == Value::Bool(true),
                // Nothing follows infinity, and NaN differs even from itself.
                ("updated", Value::Float(time)) if time.is_finite() => cached.updated = *time,
                ("updated", _) => {}
                (suffix, _) => drop(
                    cached.suffixes.insert(Suffix::parse(suffix)?, SuffixHash::from_pickle(value)),
                ),
            }
        }
        Some(cached)
    }

    /// Drops the cached hash of each suffix in `log`. A line counts as damaged unless its suffix
    /// exists, or did when the partition was last hashed.
    fn apply_invalidations(&mut self, log: &[u8], is_there: impl Fn(Suffix) -> bool) {
        let lines = log.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii);
        for line in lines.filter(|line| !line.is_empty()) {
            let is_sound =
                |it: &Suffix| !self.valid || self.suffixes.contains_key(it) || is_there(*it);
            match Suffix::parse(line).filter(is_sound) {
                Some(suffix) => drop(self.suffixes.insert(suffix, None)),
                // It may have named any suffix: a torn line garbles even a synced one that follows
                // it.
                None => self.valid = false,
            }
        }
    }
}

/// Swift's lock on a partition's hashes. A writer holds it from logging a change until making it,
/// so no rehash can fall between the two.
pub(super) struct PartitionLock<'a> {
    tree: &'a Tree,
    dir: PathBuf,
    _file: File,
    _lock_stripe: MutexGuard<'a, ()>,
}

impl Tree {
    /// Makes the partition's directory if there is none. It does not wait for another program.
    pub(super) fn lock(&self, partition: Partition) -> Result<PartitionLock<'_>, StoreError> {
        let dir = self.partition_dir(partition);
        let lock_stripe = &self.lock_stripes[partition.0 as usize % self.lock_stripes.len()];
        let path = dir.join(LOCK);
        let Some(lock_stripe) = lock_stripe.try_lock_for(LOCK_STRIPE_TIMEOUT) else {
            return Err(StoreError::Locked(path));
        };
        for _ in 0..LOCK_ATTEMPTS {
            let opened = OpenOptions::new().append(true).create(true).open(&path);
            let file = match opened {
                Err(error) if matches!(error.kind(), NotFound | NotADirectory) => {
                    make_dirs(&dir, &self.device_io.path).doing("make", &dir)?;
                    continue;
                }
                opened => opened.doing("open", &path)?,
            };
            match file.try_lock() {
                // Its last holder may have removed the partition.
                Ok(()) if file.metadata().doing("inspect", &path)?.nlink() == 0 => {}
                Ok(()) => {
                    return Ok(PartitionLock {
                        tree: self,
                        dir,
                        _file: file,
                        _lock_stripe: lock_stripe,
                    });
                }
                Err(TryLockError::WouldBlock) => break,
                Err(TryLockError::Error(error)) => return Err(error).doing("lock", &path),
            }
        }
        Err(StoreError::Locked(path))
    }

    pub(super) fn suffix_hashes(&self, partition: Partition) -> Result<SuffixHashes, StoreError> {
        let dir = self.partition_dir(partition);
        if !dir.exists() {
            return Ok(SuffixHashes::default());
        }
        let before = self.lock(partition)?.consolidate()?;
        let mut known = if before.valid { before.suffixes.clone() } else { BTreeMap::new() };
        // A suffix that is not there may be the damaged name of one that is.
        let is_absent = |suffix: &Suffix| !dir.join(suffix.to_string()).exists();
        if !before.valid || known.iter().any(|(suffix, hash)| hash.is_none() && is_absent(suffix)) {
            for suffix in list_names(&dir, |name| Suffix::parse(name))? {
                known.entry(suffix).or_default();
            }
        }
        let mut hashes = SuffixHashes::default();
        for (suffix, mut hash) in known {
            if hash.is_none() {
                let (objects, _) = self.clean_suffix(partition, suffix)?;
                hash =
                    SuffixHash::of(self.scheme, objects.iter().map(|object| &object.versions[..]));
            }
            hashes.0.extend(hash.map(|hash| (suffix, hash)));
        }
        if !before.valid || before.suffixes.values().any(Option::is_none) {
            let suffixes =
                hashes.0.iter().map(|(&suffix, hash)| (suffix, Some(hash.clone()))).collect();
            // If someone has merged in changes meanwhile, writing ours would hide them. The file is
            // only a cache, so it is fine to skip the write.
            if let Ok(lock) = self.lock(partition)
                && lock.read() == before
                && let Err(error) = lock.write(HashesFile { suffixes, valid: true, ..before })
            {
                tracing::warn!("{error}");
            }
        }
        Ok(hashes)
    }
}

impl PartitionLock<'_> {
    pub(super) fn invalidate(&self, suffixes: &[Suffix]) -> Result<(), StoreError> {
        let path = self.dir.join(INVALIDATIONS);
        let lines = suffixes.iter().map(|suffix| format!("{suffix}\n"));
        let mut log =
            OpenOptions::new().append(true).create(true).open(&path).doing("open", &path)?;
        log.write_all(lines.collect::<String>().as_bytes()).doing("write", &path)?;
        if log.stream_position().doing("measure", &path)? > MAX_INVALIDATION_BYTES {
            self.consolidate()?;
        }
        Ok(())
    }

    /// Invalidates and syncs, ahead of a change that will not be synced itself. A crash must not
    /// keep the change and lose the line.
    pub(super) fn invalidate_and_sync(&self, suffix: Suffix) -> Result<(), StoreError> {
        self.tree.device_io.with_ballast(|| self.invalidate(&[suffix]))?;
        [&self.dir.join(INVALIDATIONS), &self.dir]
            .into_iter()
            .try_for_each(|path| self.tree.sync(&File::open(path).doing("open", path)?))
    }

    /// Invalidates those of `suffixes` that have a cached hash.
    pub(super) fn invalidate_cached(&self, mut suffixes: Vec<Suffix>) -> Result<(), StoreError> {
        let cached = self.read().suffixes;
        suffixes.retain(|suffix| cached.contains_key(suffix));
        if suffixes.is_empty() { Ok(()) } else { self.invalidate(&suffixes) }
    }

    /// A pickle that is missing or can't be understood is read as empty and invalid.
    fn read(&self) -> HashesFile {
        let pickle =
            fs::read(self.dir.join(HASHES)).ok().and_then(|content| pickle::decode(&content).ok());
        let mut cached = pickle.as_ref().and_then(HashesFile::from_pickle).unwrap_or_default();
        for hash in cached.suffixes.values_mut() {
            hash.take_if(|hash| !hash.fits(self.tree.scheme));
        }
        cached
    }

    fn write(&self, mut cached: HashesFile) -> Result<HashesFile, StoreError> {
        cached.updated = (clock::now().ticks() as f64 / 1e5).max(cached.updated.next_up());
        let hash = |hash: &Option<SuffixHash>| {
            hash.as_ref().map_or(Value::None, |hash| hash.to_pickle(self.tree.scheme))
        };
        let entries = cached
            .suffixes
            .iter()
            .map(|(suffix, known)| (Value::Text(suffix.to_string()), hash(known)));
        let flags = [
            ("valid".into(), Value::Bool(cached.valid)),
            ("updated".into(), Value::Float(cached.updated)),
        ];
        // No sync: a torn pickle is read as none, which costs only a rehash.
        let new = self.dir.join(NEW_HASHES);
        let path = self.dir.join(HASHES);
        fs::write(&new, pickle::encode(&Value::Dict(entries.chain(flags).collect())))
            .doing("write", &new)?;
        fs::rename(&new, &path).doing("replace", &path).map(|()| cached)
    }

    /// Folds the log into the pickle, and empties it.
    fn consolidate(&self) -> Result<HashesFile, StoreError> {
        let mut cached = self.read();
        let path = self.dir.join(INVALIDATIONS);
        let log = if_present(fs::read(&path)).doing("read", &path)?.unwrap_or_default();
        if log.is_empty() {
            return Ok(cached);
        }
        let had_hashes = cached.valid;
        cached.apply_invalidations(&log, |suffix| self.dir.join(suffix.to_string()).exists());
        let cached = match self.write(cached) {
            Err(StoreError::NoSpace) => fs::remove_file(self.dir.join(HASHES))
                .map_or(Err(StoreError::NoSpace), |()| Ok(HashesFile::default())),
            written => written,
        }?;
        if had_hashes {
            // After a power cut, the old pickle beside an empty log would hide these changes.
            disk::sync_path(&self.dir).doing("sync", &self.dir)?;
        }
        fs::write(&path, "").doing("empty", &path).map(|()| cached)
    }

    pub(super) fn remove_partition_if_empty(self) -> Result<(), StoreError> {
        let is_bookkeeping = |name: &String| name.starts_with(LOCK) || name.starts_with("hashes.");
        let mut names =
            list_names(&self.dir, |name| (!matches!(name, "." | "..")).then(|| name.to_owned()))?;
        if names.iter().all(is_bookkeeping) {
            // The lock goes last. A writer that then makes a new one keeps the directory.
            names.sort_by_key(|name| name == LOCK);
            names
                .iter()
                .try_for_each(|name| fs::remove_file(self.dir.join(name)))
                .doing("empty", &self.dir)?;
            let _ = fs::remove_dir(&self.dir);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_that_no_write_could_follow_is_ignored() {
        for time in [f64::INFINITY, f64::NAN] {
            let pickle = Value::Dict(vec![("updated".into(), Value::Float(time))]);
            assert_eq!(HashesFile::from_pickle(&pickle).unwrap().updated, 0.0);
        }
    }
}
