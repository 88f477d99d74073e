//! Which of a device's databases its index has, and as they were when. These calls block.
//!
//! It lies outside the index, so that setting a damaged one aside does not make old databases
//! look new. A line is written only once its rows are durable, so losing one costs only time.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use spinetail_index::{Address, Index};
use spinetail_protocol::{Digest, NameHash, Partition, Timestamp};
use spinetail_runtime::{Workers, clock, disk};

use super::{At, DatabaseError, DatabaseFile, Databases, if_present};

const TITLE: &str = "spinetail-imports";
const VERSION: u32 = 1;

#[derive(Default)]
pub struct Ledger {
    /// When the databases gave way to the index. Zero if there is no ledger.
    pub(crate) begun: Timestamp,
    stamps: HashMap<(Partition, NameHash), Digest>,
    log: Option<(File, PathBuf)>,
}

impl Ledger {
    /// Without an index no database counts as imported, but the time stays.
    pub(crate) fn load(databases: &Databases) -> Result<Self, DatabaseError> {
        let mut ledger = Self::read(databases)?;
        if !databases.has_index() {
            ledger.stamps.clear();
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
                [partition, hash, stamp] => {
                    let place = partition.parse().ok().zip(NameHash::from_hex(hash));
                    ledger.stamps.extend(place.zip(Digest::from_hex(stamp)));
                }
                _ => {}
            }
        }
        Ok(ledger)
    }

    /// For an import of `files`. Opens the index too, whose lock keeps other writers from both.
    pub fn open(
        databases: &Databases,
        files: &[DatabaseFile],
        workers: &Workers,
    ) -> Result<(Self, Index), DatabaseError> {
        let path = databases.ledger();
        let old = Self::read(databases)?;
        // It comes first, since an index without one is a sign that it was lost.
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
        let draft = databases.beside(".importing");
        let path = databases.ledger();
        fs::write(&draft, format!("{TITLE} {VERSION} {begun}\n")).at(&draft)?;
        disk::sync_path(&draft).at(&draft)?;
        fs::rename(&draft, &path).at(&path)?;
        databases.sync_names()
    }

    pub(crate) fn knows(&self, address: Address) -> bool {
        self.stamps.contains_key(&(address.partition, address.hash))
    }

    pub(crate) fn has(&self, file: &DatabaseFile) -> bool {
        self.stamps.get(&(file.address.partition, file.address.hash)) == Some(&file.stamp)
    }

    pub(crate) fn record(&self, file: &DatabaseFile) -> Result<(), DatabaseError> {
        self.append(&format!("{} {} {}\n", file.address.partition, file.address.hash, file.stamp))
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
        let place = |partition| (Partition(partition), NameHash(Digest::of("a")));
        let stamps = [(place(7), Digest::of("later")), (place(9), Digest::of("other"))];
        assert_eq!((ledger.begun.secs(), ledger.stamps), (1_700_000_000, stamps.into()));
        let newer = Ledger::parse("spinetail-imports 2 and more\n", "x".as_ref());
        assert!(matches!(newer, Err(DatabaseError::TooNew(_, 2))));
    }
}
