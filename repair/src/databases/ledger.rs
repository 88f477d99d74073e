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
use spinetail_runtime::{Workers, clock};

use super::{At, DatabaseError, DatabaseFile, Databases, if_present};

const TITLE: &str = "spinetail-imports";
const VERSION: u32 = 1;

#[derive(Default)]
pub struct Ledger {
    /// When the first import began.
    pub(super) begun: Timestamp,
    stamps: HashMap<(Partition, NameHash), Digest>,
    log: Option<(File, PathBuf)>,
}

impl Ledger {
    /// Without an index it is empty, whatever its file says.
    pub(super) fn load(databases: &Databases) -> Result<Self, DatabaseError> {
        let path = databases.ledger();
        if !Index::exists(&databases.device, databases.tier) {
            return Ok(Self::default());
        }
        let bytes = if_present(fs::read(&path)).at(&path)?.unwrap_or_default();
        Self::parse(&String::from_utf8_lossy(&bytes), &path)
    }

    /// Lines that a crash has torn are left out.
    fn parse(text: &str, path: &Path) -> Result<Self, DatabaseError> {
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

    /// Opens the index too, whose lock keeps other writers from both.
    pub fn open(databases: &Databases, workers: &Workers) -> Result<(Self, Index), DatabaseError> {
        let path = databases.ledger();
        if !Index::exists(&databases.device, databases.tier) {
            if_present(fs::remove_file(&path)).at(&path)?;
            databases.sync_names()?;
        }
        let index = Index::open(&databases.device, databases.tier, workers.clone())?;
        let mut ledger = Self::load(databases)?;
        ledger.log = Some((File::options().append(true).create(true).open(&path).at(&path)?, path));
        // Ends a torn line.
        ledger.append("\n")?;
        if ledger.stamps.is_empty() {
            ledger.append(&format!("{TITLE} {VERSION} {}\n", clock::now()))?;
        }
        databases.sync_names()?;
        ledger.sync().map(|()| (ledger, index))
    }

    pub(super) fn knows(&self, address: Address) -> bool {
        self.stamps.contains_key(&(address.partition, address.hash))
    }

    pub(super) fn has(&self, file: &DatabaseFile) -> bool {
        self.stamps.get(&(file.address.partition, file.address.hash)) == Some(&file.stamp)
    }

    pub(super) fn record(&self, file: &DatabaseFile) -> Result<(), DatabaseError> {
        self.append(&format!("{} {} {}\n", file.address.partition, file.address.hash, file.stamp))
    }

    fn append(&self, text: &str) -> Result<(), DatabaseError> {
        self.log.iter().try_for_each(|(file, path)| (&*file).write_all(text.as_bytes()).at(path))
    }

    pub fn sync(&self) -> Result<(), DatabaseError> {
        self.log.iter().try_for_each(|(file, path)| file.sync_data().at(path))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_is_read_past_torn_lines_and_a_newer_one_is_refused() {
        let text = include_str!("../../tests/fixtures/containers.imported-v1");
        let ledger = Ledger::parse(text, "x".as_ref()).unwrap();
        let place = |partition| (Partition(partition), NameHash(Digest::of("a")));
        let stamps = [(place(7), Digest::of("later")), (place(9), Digest::of("other"))];
        assert_eq!((ledger.begun.secs(), ledger.stamps), (1_700_000_000, stamps.into()));
        let newer = Ledger::parse("spinetail-imports 2 and more\n", "x".as_ref());
        assert!(matches!(newer, Err(DatabaseError::TooNew(_, 2))));
    }
}
