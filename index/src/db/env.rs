//! The index's directory and its LMDB environment.
#![allow(unsafe_code)]

use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::time::Duration;

use heed::types::Bytes;
use heed::{Database, Env, EnvFlags, EnvOpenOptions, RwTxn, WithoutTls};
use spinetail_runtime::{clock, disk};

use super::{Log, View, random};
use crate::error::{Fault, Result};
use spinetail_protocol::codec::Decoder;

pub(super) const FORMAT_VERSION: u64 = 1;
pub(super) const VERSION_KEY: &[u8] = b"version";
pub(super) const EPOCH_KEY: &[u8] = b"epoch";

/// Address space, not memory. It is reserved once, since a map can't grow under its readers.
const MAP_BYTES: std::ops::RangeInclusive<u64> = 1 << 30..=1 << 39;
const MAX_READERS: u32 = 512;
/// A path has one environment at a time, and that of a replaced device may still be closing.
const CLOSING_PATIENCE: Duration = Duration::from_secs(5);

/// The discriminants are in the redo log, and never change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Table {
    Meta = 0,
    Addresses = 1,
    Listings = 2,
    Metadata = 3,
    Rows = 4,
    HiddenRows = 5,
    Feed = 6,
    DeadlineTotals = 7,
    ExpiringRows = 8,
    Agenda = 9,
    ReclaimableRows = 10,
    SyncPoints = 11,
}

/// In the order of their discriminants.
pub(crate) const TABLES: [(Table, &str); 12] = [
    (Table::Meta, "meta"),
    (Table::Addresses, "addresses"),
    (Table::Listings, "listings"),
    (Table::Metadata, "metadata"),
    (Table::Rows, "rows"),
    (Table::HiddenRows, "hidden_rows"),
    (Table::Feed, "feed"),
    (Table::DeadlineTotals, "deadline_totals"),
    (Table::ExpiringRows, "expiring_rows"),
    (Table::Agenda, "agenda"),
    (Table::ReclaimableRows, "reclaimable_rows"),
    (Table::SyncPoints, "sync_points"),
];

pub(crate) struct Db {
    pub(super) env: Env<WithoutTls>,
    tables: Vec<Database<Bytes, Bytes>>,
}

impl Db {
    /// Opens the index in `directory`, or makes it. The directory's parent must exist.
    pub(crate) fn open(directory: &Path) -> Result<(Self, Log)> {
        match fs::create_dir(directory) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error.into()),
            _ => {}
        }
        let log = Log::open(&directory.join("redo.log"))?;
        let file = directory.join("listings.mdb");
        if !file.try_exists()? {
            create(directory, &file)?;
        }
        let env = open_env(directory, &file)?;
        cover_pages(&env, &file)?;
        let tables = open_tables(&env)?;
        // A process that was killed may have left any of this unsynced.
        env.force_sync()?;
        disk::sync_path(directory)?;
        disk::sync_path(&directory.join(".."))?;
        Ok((Self { env, tables }, log))
    }

    /// Reads the state of the last checkpoint.
    pub(crate) fn read<T>(&self, read: impl FnOnce(View) -> Result<T>) -> Result<T> {
        let txn = self.env.read_txn()?;
        read(View::new(self, &txn))
    }

    pub(super) fn table(&self, table: Table) -> Database<Bytes, Bytes> {
        self.tables[table as usize]
    }

    /// The random number that marks the log's frames since the last checkpoint.
    pub(super) fn epoch(view: View) -> Result<u64> {
        Ok(Decoder(view.require(Table::Meta, EPOCH_KEY)?).ordered()?)
    }

    /// Commits, which voids every frame in the log.
    pub(super) fn commit(&self, mut txn: RwTxn) -> Result<()> {
        let renewed = self.table(Table::Meta).put(&mut txn, EPOCH_KEY, &random().to_be_bytes());
        renewed.map_err(|error| self.write_fault(error))?;
        // An onlooker that was killed as it read would keep pages from ever being reused.
        self.env.clear_stale_readers()?;
        txn.commit().map_err(|error| self.write_fault(error))
    }

    /// LMDB reports a write that a full device cut short as an I/O error.
    pub(super) fn write_fault(&self, error: heed::Error) -> Fault {
        let is_full = || self.free_bytes().is_ok_and(|free| free < 1 << 20);
        if matches!(error, heed::Error::Io(_)) && is_full() { Fault::Full } else { error.into() }
    }

    pub(super) fn free_bytes(&self) -> io::Result<u64> {
        Ok(disk::space(self.env.path())?.free_bytes)
    }
}

/// Builds the environment under another name, so that a crash leaves all of it or nothing.
fn create(directory: &Path, file: &Path) -> Result<()> {
    let draft = directory.join("draft.mdb");
    File::create(&draft)?;
    let env = open_env(directory, &draft)?;
    let mut txn = env.write_txn()?;
    let meta: Database<Bytes, Bytes> = env.create_database(&mut txn, Some("meta"))?;
    meta.put(&mut txn, VERSION_KEY, &FORMAT_VERSION.to_be_bytes())?;
    meta.put(&mut txn, EPOCH_KEY, &random().to_be_bytes())?;
    txn.commit()?;
    drop(env);
    fs::remove_file(directory.join("draft.mdb-lock"))?;
    Ok(fs::rename(draft, file)?)
}

fn open_env(directory: &Path, file: &Path) -> Result<Env<WithoutTls>> {
    let device_bytes = disk::space(directory)?.total_bytes;
    let map_bytes = device_bytes.clamp(*MAP_BYTES.start(), *MAP_BYTES.end()).next_power_of_two();
    let mut options = EnvOpenOptions::new().read_txn_without_tls();
    options.map_size(map_bytes as usize).max_dbs(TABLES.len() as u32).max_readers(MAX_READERS);
    // SAFETY: neither flag weakens LMDB's locking or syncing.
    unsafe { options.flags(EnvFlags::NO_SUB_DIR | EnvFlags::NO_READ_AHEAD) };
    let give_up_at = clock::instant() + CLOSING_PATIENCE;
    loop {
        // SAFETY: the caller holds the lock on the log, so nothing but this environment changes
        // the file under the map.
        match unsafe { options.open(file) } {
            Err(heed::Error::EnvAlreadyOpened) if clock::instant() < give_up_at => {
                std::thread::sleep(Duration::from_millis(10))
            }
            opened => return Ok(opened?),
        }
    }
}

/// In a file that was cut short, a lost page would be SIGBUS. As zeros, LMDB reports it as damage.
fn cover_pages(env: &Env<WithoutTls>, file: &Path) -> Result<()> {
    let pages = (env.info().last_page_number as u64).saturating_add(1);
    let length = pages.saturating_mul(env.stat().page_size.into());
    let file = File::options().write(true).open(file)?;
    if length > *MAP_BYTES.end() {
        return Err(Fault::Damaged);
    } else if file.metadata()?.len() < length {
        file.set_len(length)?;
    }
    Ok(())
}

/// Tables that the file lacks are made, so a release can add one without a migration.
fn open_tables(env: &Env<WithoutTls>) -> Result<Vec<Database<Bytes, Bytes>>> {
    let mut txn = env.write_txn()?;
    let meta: Database<Bytes, Bytes> =
        env.open_database(&txn, Some("meta"))?.ok_or(Fault::Damaged)?;
    let version = Decoder(meta.get(&txn, VERSION_KEY)?.ok_or(Fault::Damaged)?).ordered()?;
    if version > FORMAT_VERSION {
        return Err(Fault::TooNew(version));
    }
    let tables = TABLES.iter().map(|(_, name)| env.create_database(&mut txn, Some(name)));
    let tables = tables.collect::<Result<_, _>>()?;
    txn.commit()?;
    Ok(tables)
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
        txn.put(Table::Meta, VERSION_KEY, &2u64.to_be_bytes()).unwrap();
        txn.checkpoint().unwrap();
        drop((db, log));
        assert_eq!(Db::open(directory.path()).err(), Some(Fault::TooNew(2)));
    }
}
