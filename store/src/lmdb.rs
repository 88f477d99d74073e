//! What the store's LMDB files share. These calls block.
//!
//! LMDB checks nothing that it reads, so values can end in a sum over themselves and their key.
#![allow(unsafe_code)]

use std::fs;
use std::ops::RangeInclusive;
use std::path::Path;

use heed::types::Bytes;
use heed::{Database, Env, EnvFlags, EnvOpenOptions, MdbError, RoTxn, RwTxn, WithoutTls};
use spinetail_protocol::codec::Malformed;
use spinetail_runtime::disk::{self, Space};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::StoreError;
use crate::error::{IoContext, if_present};

/// Address space, not memory. It is reserved once, since a map can't grow under its readers.
const MAP_BYTES: RangeInclusive<u64> = 1 << 30..=1 << 38;

const LOCK_FILE_BYTES: usize = 16 << 10;

pub(crate) type Table = Database<Bytes, Bytes>;

/// What goes wrong inside a transaction.
pub(crate) enum Fault {
    Lmdb(heed::Error),
    Damaged,
    Newer { format: &'static str, found: u32, known: u32 },
}

impl From<heed::Error> for Fault {
    fn from(error: heed::Error) -> Self {
        Self::Lmdb(error)
    }
}

impl From<Malformed> for Fault {
    fn from(_: Malformed) -> Self {
        Self::Damaged
    }
}

impl Fault {
    pub(crate) fn explain(self, path: &Path) -> StoreError {
        let path = path.to_owned();
        match self {
            Self::Newer { format, found, known } => {
                StoreError::NewerFormat { path, format, found, known }
            }
            Self::Lmdb(heed::Error::Io(error)) => {
                Err::<(), _>(error).doing("use", &path).expect_err("it is an error")
            }
            Self::Lmdb(heed::Error::Mdb(MdbError::MapFull)) => StoreError::NoSpace,
            Self::Lmdb(heed::Error::Mdb(MdbError::ReadersFull) | heed::Error::EnvAlreadyOpened) => {
                StoreError::Busy(path)
            }
            Self::Lmdb(_) | Self::Damaged => StoreError::IndexDamaged(path),
        }
    }

    /// LMDB reports a write that a full device cut short as an I/O error.
    pub(crate) fn explain_write(self, path: &Path) -> StoreError {
        let is_full = |space: Space| space.free_bytes < 1 << 20;
        match self.explain(path) {
            StoreError::Io { .. }
                if disk::space(path.parent().unwrap_or(path)).is_ok_and(is_full) =>
            {
                StoreError::NoSpace
            }
            other => other,
        }
    }
}

fn sum(key: &[u8], value: &[u8]) -> [u8; 4] {
    (xxh3_64_with_seed(value, xxh3_64(key)) as u32).to_le_bytes()
}

pub(crate) fn verified<'a>(key: &[u8], stored: &'a [u8]) -> Result<&'a [u8], Fault> {
    let checked = stored.split_last_chunk().filter(|(value, check)| sum(key, value) == **check);
    checked.map(|(value, _)| value).ok_or(Fault::Damaged)
}

pub(crate) fn get<'a>(table: Table, txn: &'a RoTxn, key: &[u8]) -> Result<Option<&'a [u8]>, Fault> {
    table.get(txn, key)?.map(|stored| verified(key, stored)).transpose()
}

pub(crate) fn put(table: Table, txn: &mut RwTxn, key: &[u8], value: &[u8]) -> Result<(), Fault> {
    Ok(table.put(txn, key, &[value, &sum(key, value)].concat())?)
}

pub(crate) fn discard(path: &Path) -> Result<(), StoreError> {
    if_present(fs::remove_file(path)).doing("remove", path).map(drop)
}

/// Makes the file and the tables if they are missing. The caller holds a lock that keeps other
/// processes away from the file.
pub(crate) fn open<const N: usize>(
    path: &Path,
    names: [&str; N],
) -> Result<(Env<WithoutTls>, [Table; N]), StoreError> {
    let dir = path.parent().unwrap_or(path);
    let space = disk::space(dir).doing("measure", dir)?;
    let map_bytes = space.total_bytes.clamp(*MAP_BYTES.start(), *MAP_BYTES.end());
    // LMDB maps its table of readers, and to touch a hole in it on a full device is SIGBUS.
    // One that is there is left alone: a full device might not give its blocks back.
    let readers = path.with_extension("mdb-lock");
    if !fs::metadata(&readers).is_ok_and(|file| file.len() >= LOCK_FILE_BYTES as u64) {
        fs::write(&readers, [0; LOCK_FILE_BYTES]).doing("write", &readers)?;
    }
    let open = || {
        let mut options = EnvOpenOptions::new().read_txn_without_tls();
        options.map_size(map_bytes.next_power_of_two() as usize).max_dbs(8);
        // SAFETY: neither flag weakens LMDB's locking or syncing, and the caller's lock keeps
        // anything but this environment from changing the file under the map.
        let env =
            unsafe { options.flags(EnvFlags::NO_SUB_DIR | EnvFlags::NO_READ_AHEAD).open(path) }?;
        // To touch a page that a shortened file has lost would be SIGBUS.
        let used_bytes = (env.info().last_page_number + 1) * rustix::param::page_size();
        if env.real_disk_size()? < used_bytes as u64 {
            return Err(Fault::Damaged);
        }
        let mut txn = env.write_txn()?;
        let tables = names
            .iter()
            .map(|name| env.create_database(&mut txn, Some(name)))
            .collect::<Result<Vec<_>, _>>()?;
        txn.commit()?;
        Ok((env, std::array::from_fn(|at| tables[at])))
    };
    open().map_err(|fault: Fault| fault.explain_write(path))
}
