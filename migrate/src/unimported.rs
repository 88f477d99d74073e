//! Compares the databases on a device with the ledger. These calls block.

use std::time::Duration;

use spinetail_index::Address;
use spinetail_protocol::{NameHash, Partition, Suffix};
use spinetail_runtime::clock;

use crate::error::DatabaseError;
use crate::files::{DatabaseFile, Databases, list};
use crate::ledger::Ledger;

impl Databases {
    /// Fails if serving from the index would hide anything that the databases have.
    pub fn check_imported(&self) -> Result<(), DatabaseError> {
        let first = self.not_in(&self.current_ledger()?, 1)?.pop();
        first.map_or(Ok(()), |file| Err(DatabaseError::NotImported(file.path)))
    }

    /// The databases that are new or have changed, provided that it is safe to merge them.
    pub fn unimported(&self, reclaim_age: Duration) -> Result<Vec<DatabaseFile>, DatabaseError> {
        let ledger = self.current_ledger()?;
        let files = self.not_in(&ledger, usize::MAX)?;
        if files.is_empty() {
            return Ok(files);
        }
        let has_changed = files.iter().any(|file| ledger.knows(file.address));
        let diverged_at = [self.index_written()?, has_changed.then_some(ledger.begun)];
        let is_old = |time| clock::now().since(time) > reclaim_age;
        if ledger.current_at(self, &files).is_some_and(is_old) {
            let databases = self.directory();
            let index = self.index();
            let ledger = self.ledger();
            return Err(DatabaseError::Stale { databases, index, ledger });
        } else if diverged_at.into_iter().flatten().any(is_old) {
            return Err(DatabaseError::Diverged(self.directory(), self.index()));
        }
        Ok(files)
    }

    /// Fails if the export that is ready lacks anything that the databases have.
    pub fn check_export_is_current(&self) -> Result<(), DatabaseError> {
        let first = self.not_in(&Ledger::read(self)?, 1)?.pop();
        first
            .map_or(Ok(()), |file| Err(DatabaseError::Overtaken(file.path, self.finished_export())))
    }

    fn current_ledger(&self) -> Result<Ledger, DatabaseError> {
        if self.is_half_exported() {
            return Err(DatabaseError::HalfExported(self.finished_export()));
        }
        Ledger::load(self)
    }

    fn not_in(&self, ledger: &Ledger, limit: usize) -> Result<Vec<DatabaseFile>, DatabaseError> {
        let mut files = Vec::new();
        for (partition, path) in list(&self.directory(), |name| name.parse::<Partition>().ok())? {
            for (_, path) in list(&path, |name| Suffix::parse(name))? {
                for (hash, path) in list(&path, |name| NameHash::from_hex(name))? {
                    let found =
                        DatabaseFile::find(Address { tier: self.tier, partition, hash }, &path)?;
                    files.extend(found.filter(|file| !ledger.has(file)));
                    if files.len() >= limit {
                        return Ok(files);
                    }
                }
            }
        }
        Ok(files)
    }
}
