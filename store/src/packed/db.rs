//! The part of the index that is in LMDB. These calls block.

use std::ops::{Bound, RangeInclusive};
use std::path::Path;
use std::sync::Arc;

use spinetail_lmdb::{Env, Schema, Table, View, WriteTxn};
use spinetail_protocol::codec::{Decoder, Encode};

use super::change::{Location, Row};
use super::key::Key;
use super::usage::Usage;
use crate::StoreError;
use crate::disk::DeviceIo;
use crate::lmdb::{self, Fault, Format};

const FORMAT_VERSION: u32 = 1;
const FILE: &str = "index.mdb";
const MARK_KEY: &[u8] = b"mark";
/// LMDB holds a transaction's pages in memory, and in a large index each row changes one.
const ROWS_PER_COMMIT: usize = if cfg!(test) { 16 } else { 2048 };
const ROWS_PER_STRETCH: usize = 32;

const MARKS: Table = Table(0);
const ROWS: Table = Table(1);
const HASHES: Table = Table(2);

static FORMAT: Format = Format {
    name: "index",
    schema: Schema {
        tables: &["marks", "rows", "hashes"],
        version_key: MARK_KEY,
        parse_version: |mark| Decoder(mark).small_number().ok().map(u64::from),
        newest_version: FORMAT_VERSION as u64,
        version_without_checksums: None,
        checksums_cover_table: false,
    },
};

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
    disk: Arc<DeviceIo>,
    env: Env,
}

fn between<'a>(first: &'a [u8], last: &'a [u8]) -> (Bound<&'a [u8]>, Bound<&'a [u8]>) {
    (Bound::Included(first), Bound::Included(last))
}

impl Db {
    pub(super) fn exists(dir: &Path) -> bool {
        dir.join(FILE).exists()
    }

    pub(super) fn check_version(dir: &Path) -> Result<(), StoreError> {
        FORMAT.check_version(&dir.join(FILE))
    }

    pub(super) fn discard(dir: &Path) -> Result<(), StoreError> {
        lmdb::discard(&dir.join(FILE))
    }

    /// Makes the file if there is none. The caller holds the policy's lock.
    pub(super) fn open(disk: &Arc<DeviceIo>, dir: &Path) -> Result<Self, StoreError> {
        Ok(Self { disk: disk.clone(), env: FORMAT.open(&dir.join(FILE), &[])? })
    }

    fn read<T>(&self, read: impl FnOnce(View) -> Result<T, Fault>) -> Result<T, StoreError> {
        self.env.read(read).map_err(|fault| FORMAT.explain(fault, self.env.path()))
    }

    fn write(
        &self,
        write: impl FnOnce(&mut WriteTxn) -> Result<(), Fault>,
    ) -> Result<(), StoreError> {
        self.env.write(write).map_err(|fault| match FORMAT.explain(fault, self.env.path()) {
            StoreError::Io { source, .. } => self.disk.fail(source),
            other => other,
        })
    }

    pub(super) fn mark(&self) -> Result<Mark, StoreError> {
        self.read(|view| {
            let Some(mark) = view.get(MARKS, MARK_KEY)? else {
                return if view.is_empty(ROWS)? {
                    Ok(Mark::default())
                } else {
                    Err(Fault::MALFORMED)
                };
            };
            let input = &mut Decoder(mark);
            let _version = input.small_number()?;
            Ok(Mark {
                applied: Location::decode(input)?,
                counted: Location::decode(input)?,
                usage: Usage::decode(input)?,
            })
        })
    }

    fn put_mark(&self, txn: &mut WriteTxn, applied: Location, mark: &Mark) -> Result<(), Fault> {
        let mut value = Vec::new();
        value.number(FORMAT_VERSION);
        applied.encode(&mut value);
        mark.counted.encode(&mut value);
        mark.usage.encode(&mut value);
        Ok(txn.put(MARKS, MARK_KEY, &value)?)
    }

    pub(super) fn row(&self, key: Key) -> Result<Row, StoreError> {
        self.read(|view| Ok(Row::decode(view.get(ROWS, &key.0)?.unwrap_or_default())?))
    }

    /// Shows `visit` the rows in `keys`, in order, for as long as it returns true.
    pub(super) fn scan(
        &self,
        keys: &RangeInclusive<Key>,
        mut visit: impl FnMut(Key, Row) -> bool,
    ) -> Result<(), StoreError> {
        self.read(|view| {
            for stored in view.range(ROWS, between(&keys.start().0, &keys.end().0))? {
                let (key, value) = stored?;
                let row = Row::decode(value)?;
                if !visit(Key(Decoder(key).array()?), row) {
                    break;
                }
            }
            Ok(())
        })
    }

    pub(super) fn hashes(&self, key: &[u8]) -> Result<Option<Vec<u8>>, StoreError> {
        self.read(|view| Ok(view.get(HASHES, key)?.map(<[u8]>::to_vec)))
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
                    hashes.iter().try_for_each(|(key, value)| txn.put(HASHES, key, value))?;
                    self.put_mark(txn, mark.counted, mark)?;
                } else if commit == 1 {
                    self.put_mark(txn, mark.applied, mark)?;
                }
                Ok(())
            })
        })
    }

    fn put_rows(&self, txn: &mut WriteTxn, rows: &[(&Key, &[u8])]) -> Result<(), Fault> {
        for rows in rows.chunk_by(|(a, _), (b, _)| a.partition() == b.partition()) {
            let keys = Key::in_partition(rows[0].0.partition());
            let saved = txn.view().range(HASHES, between(&keys.start().0[..4], &keys.end().0))?;
            let outdated = saved.map(|pair| pair.map(|(key, _)| key.to_vec()));
            for key in outdated.collect::<Result<Vec<_>, _>>()? {
                txn.delete(HASHES, &key)?;
            }
        }
        for stretch in rows.chunks(ROWS_PER_STRETCH) {
            for &(key, row) in stretch {
                if row.is_empty() {
                    txn.delete(ROWS, &key.0)?;
                } else {
                    txn.put(ROWS, &key.0, row)?;
                }
            }
            // A core that shares this CPU would otherwise wait for the scheduler's next tick.
            std::thread::yield_now();
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use spinetail_runtime::block_on;

    use super::*;
    use crate::tests::Rig;

    /// Closes the rig, which must have made a checkpoint.
    fn index_of(rig: &mut Rig) -> Db {
        rig.close();
        Db::open(&rig.disk(), &rig.dir.path().join("packed")).unwrap()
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
    fn a_newer_index_is_refused_by_name() {
        let mut rig = Rig::packed();
        block_on(rig.put(0, 0, b""));
        block_on(rig.compact());
        let db = index_of(&mut rig);
        db.write(|txn| Ok(txn.put(MARKS, MARK_KEY, &[2])?)).unwrap();
        drop(db);
        let refusal = rig.open().err().unwrap().to_string();
        assert!(refusal.contains("version 2 of the index format"), "{refusal}");
        assert_eq!(rig.check_openable().unwrap_err().to_string(), refusal);
    }
}
