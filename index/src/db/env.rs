//! The index's directory and its LMDB file.

use std::fs;
use std::io;
use std::path::Path;

use parking_lot::Mutex;
use spinetail_lmdb::{Env, WriteTxn};
use spinetail_protocol::codec::Decoder;
use spinetail_runtime::disk;

use super::log::Log;
use super::memory::WriterMemory;
use super::overlay::Overlay;
use super::random::random;
use super::schema::{EPOCH_KEY, FILE, FORMAT_VERSION, SCHEMA, Table, VERSION_KEY};
use super::view::{Lacks, View};
use crate::error::{Fault, Result};

pub(crate) struct Db {
    pub(super) env: Env,
    pub(super) memory: Mutex<WriterMemory>,
}

impl Db {
    /// Opens the index in `directory`, or makes it. The directory's parent must exist.
    pub(crate) fn open(directory: &Path) -> Result<(Self, Log)> {
        match fs::create_dir(directory) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error.into()),
            _ => {}
        }
        let log = Log::open(&directory.join("redo.log"))?;
        let file = directory.join(FILE);
        if !file.try_exists()? {
            let version = FORMAT_VERSION.to_be_bytes();
            let epoch = random().to_be_bytes();
            Env::create(&file, &SCHEMA, &[(VERSION_KEY, &version), (EPOCH_KEY, &epoch)])?;
        }
        let env = Env::open(&file, &SCHEMA)?;
        // A process that was killed may have left any of this unsynced.
        env.sync()?;
        disk::sync_path(directory)?;
        disk::sync_path(&directory.join(".."))?;
        Ok((Self { env, memory: Mutex::new(WriterMemory::new()) }, log))
    }

    /// Reads the state of the last checkpoint.
    pub(crate) fn read<T>(&self, read: impl FnOnce(View) -> Result<T>) -> Result<T> {
        self.env.read(|stored| read(View::new(stored)))
    }

    /// Reads the state in which `overlay` was cloned, or that of a checkpoint which has come since.
    pub(crate) fn read_with<T>(
        &self,
        overlay: &Overlay,
        read: impl FnOnce(View) -> Result<T>,
    ) -> Result<T> {
        self.env.read(|stored| {
            let is_current = epoch(stored)? == overlay.epoch;
            read(View {
                stored,
                lacks: if is_current { Lacks::All(overlay) } else { Lacks::Nothing },
            })
        })
    }

    /// Commits, which voids every frame in the log.
    pub(super) fn commit(&self, mut txn: WriteTxn) -> Result<()> {
        txn.put(Table::Meta.into(), EPOCH_KEY, &random().to_be_bytes())?;
        Ok(txn.commit()?)
    }

    pub(super) fn free_bytes(&self) -> io::Result<u64> {
        Ok(disk::space(self.env.path())?.free_bytes)
    }
}

/// The random number that marks the log's frames since the last checkpoint.
pub(super) fn epoch(stored: spinetail_lmdb::View) -> Result<u64> {
    Ok(Decoder(stored.get(Table::Meta.into(), EPOCH_KEY)?.ok_or(Fault::Damaged)?).ordered()?)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::db::Txn;

    #[test]
    fn a_newer_format_is_refused_by_its_version() {
        let directory = tempfile::tempdir().unwrap();
        let (db, mut log) = Db::open(directory.path()).unwrap();
        let mut txn = Txn::resume(&db, &mut log).unwrap();
        txn.put(Table::Meta, VERSION_KEY, &3u64.to_be_bytes()).unwrap();
        txn.checkpoint().unwrap();
        drop((db, log));
        assert_eq!(Db::open(directory.path()).err(), Some(Fault::TooNew(3)));
    }
}
