//! The import ledger: which of a device's databases are in its index. These calls block.
//!
//! It lies outside the index, so that moving a damaged index aside does not make old databases look
//! new. A line is written only once its rows are durable, so a lost line only repeats an import.
//!
//! # Format, version 1
//!
//! `containers.imported` and `accounts.imported` are text files at the root of the device:
//!
//! ```text
//! spinetail-imports 1 TIME
//! PARTITION HASH FINGERPRINT
//! ```
//!
//! The first line has the version, and the timestamp since which the databases have been out of
//! use. It is written as `containers.importing`, synced and renamed. One line is then appended for
//! each database, and a later line replaces an earlier one for the same database. The fingerprint
//! is the MD5 of the names, sizes and modification times of the database's files.
//!
//! A line that can't be parsed is ignored, and a newer version is refused.
//! `tests/fixtures/containers.imported-v1` is such a file.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use spinetail_index::{Address, Index};
use spinetail_protocol::{Digest, NameHash, Partition, Timestamp};
use spinetail_runtime::{Workers, clock, disk};

use crate::error::{DatabaseError, WithPath, if_present};
use crate::files::{DatabaseFile, Databases};

const TITLE: &str = "spinetail-imports";
const VERSION: u32 = 1;

#[derive(Default)]
pub struct Ledger {
    /// When the index replaced the databases. Zero if there is no ledger.
    pub(crate) begun: Timestamp,
    fingerprints: HashMap<(Partition, NameHash), Digest>,
    log: Option<(File, PathBuf)>,
}

impl Ledger {
    /// Without an index no database counts as imported, but the time stays.
    pub(crate) fn load(databases: &Databases) -> Result<Self, DatabaseError> {
        let mut ledger = Self::read(databases)?;
        if !databases.has_index() {
            ledger.fingerprints.clear();
        }
        Ok(ledger)
    }

    pub(crate) fn read(databases: &Databases) -> Result<Self, DatabaseError> {
        let path = databases.ledger();
        let bytes = if_present(fs::read(&path)).at(&path)?.unwrap_or_default();
        Self::parse(&String::from_utf8_lossy(&bytes), &path)
    }

    /// The last time at which `files` are known to have been in use. `None` if nothing shows that
    /// an index has ever taken their place.
    pub(crate) fn current_at(
        &self,
        databases: &Databases,
        files: &[DatabaseFile],
    ) -> Option<Timestamp> {
        let latest = files.iter().map(|file| file.modified).fold(self.begun, Timestamp::max);
        (databases.has_index() || !self.begun.is_zero()).then_some(latest)
    }

    /// Lines that a crash has torn are left out.
    pub(crate) fn parse(text: &str, path: &Path) -> Result<Self, DatabaseError> {
        let mut ledger = Self::default();
        for line in text.lines() {
            match line.split(' ').collect::<Vec<_>>()[..] {
                [TITLE, version, ref rest @ ..] => match version.parse() {
                    Ok(newer) if newer > VERSION => {
                        return Err(DatabaseError::TooNew(path.into(), newer));
                    }
                    _ => ledger.begun = rest.concat().parse().unwrap_or_default(),
                },
                [partition, hash, fingerprint] => {
                    let key = partition.parse().ok().zip(NameHash::from_hex(hash));
                    ledger.fingerprints.extend(key.zip(Digest::from_hex(fingerprint)));
                }
                _ => {}
            }
        }
        Ok(ledger)
    }

    /// Opens the ledger for an import of `files`. It opens the index too, whose lock keeps other
    /// processes from writing to either.
    pub fn open(
        databases: &Databases,
        files: &[DatabaseFile],
        workers: &Workers,
    ) -> Result<(Self, Index), DatabaseError> {
        let path = databases.ledger();
        let old = Self::read(databases)?;
        // The ledger is created before the index, so an index without a ledger shows that the
        // ledger was lost.
        if !databases.has_index() || old.begun.is_zero() {
            Self::start(databases, old.current_at(databases, files).unwrap_or_else(clock::now))?;
        }
        databases.last_served()?;
        // A new index in the place of a damaged one would lack what the ledger says it has.
        let index = Index::open_strict(&databases.device, databases.tier, workers.clone())?;
        let mut ledger = Self::load(databases)?;
        ledger.log = Some((File::options().append(true).open(&path).at(&path)?, path));
        // Ends a torn line.
        ledger.append("\n").map(|()| (ledger, index))
    }

    fn start(databases: &Databases, begun: Timestamp) -> Result<(), DatabaseError> {
        let temp_path = databases.beside(".importing");
        let path = databases.ledger();
        fs::write(&temp_path, format!("{TITLE} {VERSION} {begun}\n")).at(&temp_path)?;
        disk::sync_path(&temp_path).at(&temp_path)?;
        fs::rename(&temp_path, &path).at(&path)?;
        databases.sync_directory()
    }

    pub(crate) fn knows(&self, address: Address) -> bool {
        self.fingerprints.contains_key(&(address.partition, address.hash))
    }

    pub(crate) fn has(&self, file: &DatabaseFile) -> bool {
        self.fingerprints.get(&(file.address.partition, file.address.hash))
            == Some(&file.fingerprint)
    }

    pub(crate) fn record(&self, file: &DatabaseFile) -> Result<(), DatabaseError> {
        self.append(&format!(
            "{} {} {}\n",
            file.address.partition, file.address.hash, file.fingerprint
        ))
    }

    fn append(&self, text: &str) -> Result<(), DatabaseError> {
        self.log.iter().try_for_each(|(file, path)| (&*file).write_all(text.as_bytes()).at(path))
    }

    pub fn sync(&self) -> Result<(), DatabaseError> {
        self.log.iter().try_for_each(|(file, path)| disk::sync_data(file).at(path))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_is_read_past_torn_lines_and_a_newer_one_is_refused() {
        let text = include_str!("../tests/fixtures/containers.imported-v1");
        let ledger = Ledger::parse(text, "x".as_ref()).unwrap();
        let key = |partition| (Partition(partition), NameHash(Digest::of("a")));
        let fingerprints = [(key(7), Digest::of("later")), (key(9), Digest::of("other"))];
        assert_eq!(
            (ledger.begun.secs(), ledger.fingerprints),
            (1_700_000_000, fingerprints.into())
        );
        let newer = Ledger::parse("spinetail-imports 2 and more\n", "x".as_ref());
        assert!(matches!(newer, Err(DatabaseError::TooNew(_, 2))));
    }
}
