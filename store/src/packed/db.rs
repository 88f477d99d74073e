//! The part of the index that is in LMDB. These calls block.
//!
//! LMDB checks nothing that it reads, so each value ends in a sum over itself and its key.
#![allow(unsafe_code)]

use std::fs;
use std::ops::{Bound, RangeInclusive};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use heed::types::Bytes;
use heed::{Database, Env, EnvFlags, EnvOpenOptions, MdbError, RoTxn, RwTxn, WithoutTls};
use spinetail_protocol::codec::{Decoder, Encode, Malformed};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::change::{Location, Row};
use super::key::Key;
use super::usage::Usage;
use crate::StoreError;
use crate::device::Disk;
use crate::error::{IoContext, if_present};

const FORMAT_VERSION: u32 = 1;
const FILE: &str = "index.mdb";
const MARK_KEY: &[u8] = b"mark";
/// Address space, not memory. It is reserved once, since a map can't grow under its readers.
const MAP_BYTES: RangeInclusive<u64> = 1 << 30..=1 << 38;
/// LMDB holds a transaction's pages in memory, and in a large index each row changes one.
const ROWS_PER_COMMIT: usize = if cfg!(test) { 16 } else { 2048 };

type Table = Database<Bytes, Bytes>;

/// How far the index has followed the log.
#[derive(Clone, Debug, Default)]
pub(super) struct Mark {
    /// Every row has the changes up to here. After an interrupted checkpoint, some have later ones.
    pub(super) applied: Location,
    /// `usage` has the changes up to here.
    pub(super) counted: Location,
    pub(super) usage: Usage,
}

/// Suffix hashes and their key, which starts with the stored partition.
pub(super) type SavedHashes = ([u8; 9], Vec<u8>);

pub(super) struct Db {
    disk: Arc<Disk>,
    path: PathBuf,
    env: Env<WithoutTls>,
    marks: Table,
    rows: Table,
    /// The deadline of each live object that has one, then its key.
    deadlines: Table,
    hashes: Table,
}

/// What goes wrong inside this module.
enum Fault {
    Lmdb(heed::Error),
    Damaged,
    Newer(u32),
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
    fn explain(self, path: &Path) -> StoreError {
        let (action, path) = ("use", path.to_owned());
        match self {
            Self::Newer(found) => {
                StoreError::NewerFormat { path, format: "index", found, known: FORMAT_VERSION }
            }
            Self::Lmdb(heed::Error::Io(error)) => {
                Err::<(), _>(error).doing(action, &path).expect_err("it is an error")
            }
            Self::Lmdb(heed::Error::Mdb(MdbError::MapFull)) => StoreError::NoSpace,
            Self::Lmdb(heed::Error::Mdb(MdbError::ReadersFull) | heed::Error::EnvAlreadyOpened) => {
                StoreError::Busy(path)
            }
            Self::Lmdb(_) | Self::Damaged => StoreError::IndexDamaged(path),
        }
    }
}

fn sum(key: &[u8], value: &[u8]) -> [u8; 4] {
    (xxh3_64_with_seed(value, xxh3_64(key)) as u32).to_le_bytes()
}

fn verified<'a>(key: &[u8], stored: &'a [u8]) -> Result<&'a [u8], Fault> {
    let checked = stored.split_last_chunk().filter(|(value, check)| sum(key, value) == **check);
    checked.map(|(value, _)| value).ok_or(Fault::Damaged)
}

fn get<'a>(table: Table, txn: &'a RoTxn, key: &[u8]) -> Result<Option<&'a [u8]>, Fault> {
    table.get(txn, key)?.map(|stored| verified(key, stored)).transpose()
}

fn put(table: Table, txn: &mut RwTxn, key: &[u8], value: &[u8]) -> Result<(), Fault> {
    Ok(table.put(txn, key, &[value, &sum(key, value)].concat())?)
}

fn between<'a>(first: &'a [u8], last: &'a [u8]) -> (Bound<&'a [u8]>, Bound<&'a [u8]>) {
    (Bound::Included(first), Bound::Included(last))
}

impl Db {
    pub(super) fn exists(dir: &Path) -> bool {
        dir.join(FILE).exists()
    }

    pub(super) fn discard(dir: &Path) -> Result<(), StoreError> {
        let path = dir.join(FILE);
        if_present(fs::remove_file(&path)).doing("remove", &path).map(drop)
    }

    /// Makes the file if there is none. The caller holds the policy's lock.
    pub(super) fn open(disk: &Arc<Disk>, dir: &Path) -> Result<Self, StoreError> {
        let path = dir.join(FILE);
        let space = rustix::fs::statvfs(dir).doing("measure", dir)?;
        let device_bytes = space.f_blocks.saturating_mul(space.f_frsize);
        let map_bytes = device_bytes.clamp(*MAP_BYTES.start(), *MAP_BYTES.end());
        // LMDB maps its table of readers, and to touch a hole in it on a full device is SIGBUS.
        let readers = dir.join(format!("{FILE}-lock"));
        fs::write(&readers, [0; 16 << 10]).doing("write", &readers)?;
        let open = || {
            let mut options = EnvOpenOptions::new().read_txn_without_tls();
            options.map_size(map_bytes.next_power_of_two() as usize).max_dbs(8);
            // SAFETY: neither flag weakens LMDB's locking or syncing, and the policy's lock keeps
            // anything but this environment from changing the file under the map.
            let env = unsafe {
                options.flags(EnvFlags::NO_SUB_DIR | EnvFlags::NO_READ_AHEAD).open(&path)
            }?;
            // So is touching a page that a shortened file has lost.
            let used_bytes = (env.info().last_page_number + 1) * rustix::param::page_size();
            if env.real_disk_size()? < used_bytes as u64 {
                return Err(Fault::Damaged);
            }
            let mut txn = env.write_txn()?;
            let mut table = |name| env.create_database(&mut txn, Some(name));
            let (marks, rows, deadlines, hashes) =
                (table("marks")?, table("rows")?, table("deadlines")?, table("hashes")?);
            txn.commit()?;
            Ok(Self { disk: disk.clone(), path: path.clone(), env, marks, rows, deadlines, hashes })
        };
        open().map_err(|fault: Fault| or_full(dir, fault.explain(&path)))
    }

    fn read<T>(&self, read: impl FnOnce(&RoTxn) -> Result<T, Fault>) -> Result<T, StoreError> {
        let txn = self.env.read_txn().map_err(Fault::from);
        txn.and_then(|txn| read(&txn)).map_err(|fault| fault.explain(&self.path))
    }

    fn write(&self, write: impl FnOnce(&mut RwTxn) -> Result<(), Fault>) -> Result<(), StoreError> {
        let commit = || {
            let mut txn = self.env.write_txn()?;
            write(&mut txn)?;
            Ok(txn.commit()?)
        };
        commit().map_err(|fault: Fault| match or_full(&self.path, fault.explain(&self.path)) {
            StoreError::Io { source, .. } => self.disk.fail(source),
            other => other,
        })
    }

    pub(super) fn mark(&self) -> Result<Mark, StoreError> {
        self.read(|txn| {
            let Some(mark) = get(self.marks, txn, MARK_KEY)? else {
                return if self.rows.is_empty(txn)? {
                    Ok(Mark::default())
                } else {
                    Err(Fault::Damaged)
                };
            };
            let input = &mut Decoder(mark);
            match input.small_number()? {
                ..=FORMAT_VERSION => Ok(Mark {
                    applied: Location::decode(input)?,
                    counted: Location::decode(input)?,
                    usage: Usage::decode(input)?,
                }),
                newer => Err(Fault::Newer(newer)),
            }
        })
    }

    fn put_mark(&self, txn: &mut RwTxn, applied: Location, mark: &Mark) -> Result<(), Fault> {
        let mut value = Vec::new();
        value.number(FORMAT_VERSION);
        applied.encode(&mut value);
        mark.counted.encode(&mut value);
        mark.usage.encode(&mut value);
        put(self.marks, txn, MARK_KEY, &value)
    }

    fn row_in(&self, txn: &RoTxn, key: Key) -> Result<Row, Fault> {
        Ok(Row::decode(get(self.rows, txn, &key.0)?.unwrap_or_default())?)
    }

    pub(super) fn row(&self, key: Key) -> Result<Row, StoreError> {
        self.read(|txn| self.row_in(txn, key))
    }

    /// Shows `visit` the rows in `keys`, in order, for as long as it returns true.
    pub(super) fn scan(
        &self,
        keys: &RangeInclusive<Key>,
        mut visit: impl FnMut(Key, Row) -> bool,
    ) -> Result<(), StoreError> {
        self.read(|txn| {
            for stored in self.rows.range(txn, &between(&keys.start().0, &keys.end().0))? {
                let (key, value) = stored?;
                let row = Row::decode(verified(key, value)?)?;
                if !visit(Key(Decoder(key).array()?), row) {
                    break;
                }
            }
            Ok(())
        })
    }

    pub(super) fn hashes(&self, key: &[u8]) -> Result<Option<Vec<u8>>, StoreError> {
        self.read(|txn| Ok(get(self.hashes, txn, key)?.map(<[u8]>::to_vec)))
    }

    /// Stores `rows`, which are sorted and have the changes from `mark.applied` to `mark.counted`.
    pub(super) fn checkpoint(
        &self,
        rows: &[(&Key, &[u8])],
        hashes: &[SavedHashes],
        mark: &Mark,
    ) -> Result<(), StoreError> {
        let commits = rows.len().div_ceil(ROWS_PER_COMMIT).max(1);
        let mut chunks = rows.chunks(ROWS_PER_COMMIT);
        (1..=commits).try_for_each(|commit| {
            self.write(|txn| {
                self.put_rows(txn, chunks.next().unwrap_or_default())?;
                if commit == commits {
                    hashes.iter().try_for_each(|(key, value)| put(self.hashes, txn, key, value))?;
                    self.put_mark(txn, mark.counted, mark)?;
                } else if commit == 1 {
                    self.put_mark(txn, mark.applied, mark)?;
                }
                Ok(())
            })
        })
    }

    fn put_rows(&self, txn: &mut RwTxn, rows: &[(&Key, &[u8])]) -> Result<(), Fault> {
        for rows in rows.chunk_by(|(a, _), (b, _)| a.partition() == b.partition()) {
            let keys = Key::in_partition(rows[0].0.partition());
            self.hashes.delete_range(txn, &between(&keys.start().0[..4], &keys.end().0))?;
        }
        let has_deadlines = !self.deadlines.is_empty(txn)?;
        for &(key, row) in rows {
            let due = |row: Row| Some([&row.deadline()?.secs().to_be_bytes()[..], &key.0].concat());
            if has_deadlines && let Some(old) = due(self.row_in(txn, *key)?) {
                self.deadlines.delete(txn, &old)?;
            }
            if let Some(new) = due(Row::decode(row)?) {
                put(self.deadlines, txn, &new, &[])?;
            }
            if row.is_empty() {
                self.rows.delete(txn, &key.0)?;
            } else {
                put(self.rows, txn, &key.0, row)?;
            }
        }
        Ok(())
    }
}

/// LMDB reports a write that a full device cut short as an I/O error.
fn or_full(path: &Path, error: StoreError) -> StoreError {
    let is_full =
        |space: rustix::fs::StatVfs| space.f_bavail.saturating_mul(space.f_frsize) < 1 << 20;
    match error {
        StoreError::Io { .. } if rustix::fs::statvfs(path).is_ok_and(is_full) => {
            StoreError::NoSpace
        }
        other => other,
    }
}

#[cfg(test)]
mod tests {
    use spinetail_protocol::header::DELETE_AT;
    use spinetail_protocol::{HashSalt, Headers};
    use spinetail_runtime::{Workers, block_on};

    use super::*;
    use crate::device::Access;
    use crate::tests::{Rig, SETTINGS, name, place, time};
    use crate::{Kind, Metadata};

    /// Closes the rig, which must have made a checkpoint.
    fn index_of(rig: &mut Rig) -> Db {
        rig.close();
        let (path, workers) = (rig.dir.path(), Workers::new("test"));
        let disk =
            Disk::open(path, HashSalt::default(), SETTINGS, workers, Access::Shared).unwrap();
        Db::open(&disk, &path.join("packed")).unwrap()
    }

    #[test]
    fn a_replay_over_a_partial_checkpoint_counts_nothing_twice() {
        let mut rig = Rig::packed();
        block_on(async {
            rig.put_each(0..100, 0, 4000).await;
            rig.put_each(0..10, 1, 4000).await;
            rig.compact().await;
            let db = index_of(&mut rig);
            let mark = db.mark().unwrap();
            db.write(|txn| db.put_mark(txn, Location::default(), &mark)).unwrap();
            drop(db);
            rig.reopen();
            rig.check_each(0..10, 1, 4000).await;
            rig.compact().await;
            let db = index_of(&mut rig);
            assert_eq!(db.mark().unwrap().usage, mark.usage);
            let mut entries = 0;
            let count = |_, row: Row| {
                entries += row.0.len();
                true
            };
            db.scan(&Key::ALL, count).unwrap();
            assert_eq!(entries, 100);
        });
    }

    #[test]
    fn deadlines_lie_in_time_order_and_follow_the_newest_post() {
        let mut rig = Rig::packed();
        let metadata = |object, deadline: Option<u64>| {
            let headers = Headers::from_iter(deadline.map(|secs| (DELETE_AT, secs.to_string())));
            Metadata { name: name(object), headers }
        };
        block_on(async {
            for (object, deadline) in [900, 300, 500, 700].into_iter().enumerate() {
                let (version, metadata) =
                    (Kind::Data.at(time(0)), metadata(object, Some(deadline)));
                rig.store(place(object), version, metadata, b"").await.unwrap();
            }
            rig.compact().await;
            for (object, deadline) in [(1, Some(1000)), (2, None)] {
                let post = Kind::Meta { content_type: None }.at(time(1));
                rig.engine().mark(place(object), post, metadata(object, deadline)).await.unwrap();
            }
            rig.delete(3, time(1)).await;
            rig.compact().await;
        });
        let db = index_of(&mut rig);
        let txn = db.env.read_txn().unwrap();
        let keys = db.deadlines.iter(&txn).unwrap().map(|row| row.unwrap().0);
        assert_eq!(Vec::from_iter(keys.map(|key| Decoder(key).ordered().unwrap())), [900, 1000]);
    }

    #[test]
    fn a_newer_index_is_refused_by_name() {
        let mut rig = Rig::packed();
        block_on(rig.put(0, 0, b""));
        block_on(rig.compact());
        let db = index_of(&mut rig);
        db.write(|txn| put(db.marks, txn, MARK_KEY, &[2])).unwrap();
        drop(db);
        let refusal = rig.open().err().unwrap().to_string();
        assert!(refusal.contains("version 2 of the index format"), "{refusal}");
    }
}
