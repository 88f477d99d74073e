//! The paths of a device's `containers/` or `accounts/`, and of the files beside it. These calls
//! block.
//!
//! An export is written to `containers.exporting/`, synced, and renamed to `containers.exported/`.
//! From then on the index is out of use. The old databases, the ledger and the index then move to
//! `before-export/TIME/`, and the export is renamed to `containers/`.

use std::fmt::Write;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use spinetail_index::{Address, Index};
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::{Digest, Timestamp};
use spinetail_runtime::{clock, disk};

use crate::error::{DatabaseError, WithPath, if_present};

/// Where one device has its databases of one tier.
#[derive(Clone, Debug)]
pub struct Databases {
    pub(crate) device: PathBuf,
    pub(crate) tier: Tier,
}

/// One listing's databases, with the files that belong to them, at one moment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DatabaseFile {
    /// The newest database, which has the listing's current metadata and shard ranges.
    pub path: PathBuf,
    /// Those that a container in mid-cleave has frozen, the oldest first.
    pub(crate) frozen: Vec<PathBuf>,
    pub bytes: u64,
    pub(crate) address: Address,
    pub(crate) modified: Timestamp,
    /// The MD5 of its files' names, sizes and modification times. It changes when Swift writes to
    /// it.
    pub(crate) fingerprint: Digest,
}

/// The entries of `directory` that `parse` accepts, sorted.
pub(crate) fn list<T: Ord>(
    directory: &Path,
    parse: impl Fn(&str) -> Option<T>,
) -> Result<Vec<(T, PathBuf)>, DatabaseError> {
    let mut found = Vec::new();
    for entry in if_present(fs::read_dir(directory)).at(directory)?.into_iter().flatten() {
        let entry = entry.at(directory)?;
        found.extend(entry.file_name().to_str().and_then(&parse).map(|it| (it, entry.path())));
    }
    found.sort();
    Ok(found)
}

pub(crate) fn modified(file: &fs::Metadata) -> Duration {
    file.modified()
        .ok()
        .and_then(|at| at.duration_since(SystemTime::UNIX_EPOCH).ok())
        .unwrap_or_default()
}

/// Whether `name` is one of Swift's files for the database. An operator's copy, such as
/// `HASH.old.db`, is not.
pub(crate) fn is_part_of_database(name: &str, hash: &str) -> bool {
    let parts = name.strip_prefix(hash).and_then(|rest| rest.rsplit_once(".db"));
    parts.is_some_and(|(epoch, ending)| {
        (epoch.is_empty()
            || epoch.strip_prefix('_').is_some_and(|it| it.parse::<Timestamp>().is_ok()))
            && ["", ".pending", "-journal", "-wal"].contains(&ending)
    })
}

impl DatabaseFile {
    pub(crate) fn find(address: Address, directory: &Path) -> Result<Option<Self>, DatabaseError> {
        let hash = address.hash.to_string();
        let belongs = |name: &str| is_part_of_database(name, &hash).then(|| name.to_owned());
        let mut databases = Vec::new();
        let mut bytes = 0;
        let mut latest = Duration::ZERO;
        let mut description = String::new();
        for (name, path) in list(directory, belongs)? {
            let Some(file) = if_present(fs::metadata(&path)).at(&path)? else { continue };
            if name.ends_with(".db") {
                databases.push(path);
            } else if file.len() == 0 {
                continue;
            }
            bytes += file.len();
            latest = latest.max(modified(&file));
            let _ = writeln!(description, "{name} {} {}", file.len(), modified(&file).as_nanos());
        }
        let modified = Timestamp::from_unix(latest);
        let fingerprint = Digest::of(description);
        // `HASH.db` sorts first, and epochs in their order.
        let newest = databases.pop();
        Ok(newest.map(|path| Self {
            path,
            frozen: databases,
            bytes,
            address,
            modified,
            fingerprint,
        }))
    }

    /// The epoch in the newest database's name.
    pub(crate) fn epoch(&self) -> Option<Timestamp> {
        self.path.file_stem()?.to_str()?.split_once('_')?.1.parse().ok()
    }

    /// When the sharding began, if the container is in mid-cleave.
    pub fn cleaving_since(&self) -> Option<Timestamp> {
        self.epoch().filter(|_| !self.frozen.is_empty())
    }

    /// All of a listing's databases share it, so its name has no epoch.
    pub(crate) fn pending(&self) -> PathBuf {
        self.path.with_file_name(format!("{}.db.pending", self.address.hash))
    }
}

impl Databases {
    pub fn new(device: &Path, tier: Tier) -> Self {
        Self { device: device.into(), tier }
    }

    pub fn directory(&self) -> PathBuf {
        self.beside("")
    }

    pub(crate) fn beside(&self, extension: &str) -> PathBuf {
        self.device.join(format!("{}s{extension}", self.tier.name()))
    }

    pub(crate) fn ledger(&self) -> PathBuf {
        self.beside(".imported")
    }

    /// An export that is being written.
    pub(crate) fn unfinished_export(&self) -> PathBuf {
        self.beside(".exporting")
    }

    /// An export that is whole. From the moment that this exists, the index is out of use.
    pub(crate) fn finished_export(&self) -> PathBuf {
        self.beside(".exported")
    }

    pub(crate) fn index(&self) -> PathBuf {
        Index::directory(&self.device, self.tier)
    }

    /// Where stock replicators leave whole databases.
    pub(crate) fn tmp(&self) -> PathBuf {
        self.device.join("tmp")
    }

    /// rsync does not make the directory into which it is to copy.
    pub fn prepare_for_rsync(&self) -> Result<(), DatabaseError> {
        match fs::create_dir(self.tmp()) {
            Err(error) if error.kind() == std::io::ErrorKind::AlreadyExists => Ok(()),
            made => made.at(&self.tmp()),
        }
    }

    pub(crate) fn sync_directory(&self) -> Result<(), DatabaseError> {
        disk::sync_path(&self.device).at(&self.device)
    }

    pub(crate) fn index_written(&self) -> Result<Option<Timestamp>, DatabaseError> {
        let files = list(&self.index(), |name| (!name.ends_with("-lock")).then_some(()))?;
        let times = files.iter().filter_map(|(_, path)| Some(modified(&path.metadata().ok()?)));
        Ok(times.max().map(Timestamp::from_unix))
    }

    pub(crate) fn has_index(&self) -> bool {
        Index::exists(&self.device, self.tier)
    }

    pub fn is_half_exported(&self) -> bool {
        self.finished_export().exists()
    }

    /// Puts a whole export in place. Returns the directory that has what it replaced.
    pub fn switch_to_export(&self) -> Result<PathBuf, DatabaseError> {
        let backup_dir = self.device.join("before-export").join(clock::now().secs().to_string());
        fs::create_dir_all(&backup_dir).at(&backup_dir)?;
        // The ledger outlasts the databases, so that a second run can tell whether they changed.
        for old in [self.directory(), self.ledger(), self.index()] {
            let name = old.file_name().unwrap_or_default().to_string_lossy();
            // An earlier export may have been in this very second.
            let mut names =
                (0..).map(|again| backup_dir.join(format!("{name}{}", "+".repeat(again))));
            let unused = names.find(|path| !path.exists()).expect("the names never run out");
            if_present(fs::rename(&old, unused)).at(&old)?;
        }
        self.sync_directory()?;
        fs::rename(self.finished_export(), self.directory()).at(&self.finished_export())?;
        self.sync_directory().map(|()| backup_dir)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_swifts_own_names_count() {
        for name in ["h.db", "h.db.pending", "h.db-journal", "h_17.5.db", "h_17.5.db-wal"] {
            assert!(is_part_of_database(name, "h"), "{name}");
        }
        for name in
            ["h.old.db", "h.db.db", "h2.db", "h.db.bak", "h.old.db.pending", "g.db", "h_old.db"]
        {
            assert!(!is_part_of_database(name, "h"), "{name}");
        }
    }
}
