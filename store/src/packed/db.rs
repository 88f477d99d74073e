//! The part of the index that is in LMDB: `packed[-N]/index.mdb`, version 1. All calls block
//! but those of [`RowsSnapshot`].
//!
//! | Table | Key | Value |
//! |---|---|---|
//! | `rows` | An object's key | The location and the entry of each version |
//! | `hashes` | The partition in keys (4 bytes), the increases of the power since (1), the ring's partition (4) | For each suffix: its value (2 bytes), a count, and for each digest the fragment index plus 1 (or 0) and 16 bytes |
//! | `marks` | `watermark` | The version, and the [`Watermark`] |
//!
//! The watermark is its two locations and then, for each volume: its number, live bytes, dead
//! bytes, bytes of records that only remove others, and the time of its first garbage. `change`
//! defines the encodings. Each value ends in the low 4 bytes of its xxh3, seeded with the xxh3 of
//! its key.
//!
//! A checkpoint is a series of synced commits of 2,048 rows each. The first stores the volumes'
//! counts, and the last advances `applied`. Replaying over a partial checkpoint is harmless.

use std::ops::{Bound, RangeInclusive};
use std::path::Path;
use std::sync::Arc;

use spinetail_lmdb::{Env, Schema, Table, TableSnapshot, View, WriteTxn};
use spinetail_protocol::codec::{Decoder, Encode};

use super::change::{Location, Row};
use super::key::RowKey;
use super::usage::Usage;
use crate::device::io::DeviceIo;
use crate::device::lmdb::{self, Format, LmdbError};
use crate::error::StoreError;

const FORMAT_VERSION: u32 = 1;
const FILE: &str = "index.mdb";
const WATERMARK_KEY: &[u8] = b"mark";
/// LMDB holds a transaction's pages in memory, and in a large index each row changes one.
const ROWS_PER_COMMIT: usize = if cfg!(test) { 16 } else { 2048 };
const ROWS_PER_YIELD: usize = 32;

const WATERMARKS: Table = Table(0);
const ROWS: Table = Table(1);
const HASHES: Table = Table(2);

static FORMAT: Format = Format {
    name: "index",
    schema: Schema {
        tables: &["marks", "rows", "hashes"],
        version_key: WATERMARK_KEY,
        parse_version: |watermark| Decoder(watermark).small_number().ok().map(u64::from),
        newest_version: FORMAT_VERSION as u64,
        version_without_checksums: None,
        checksums_cover_table: false,
    },
};

/// How far the index has followed the log.
#[derive(Clone, Debug, Default)]
pub(super) struct Watermark {
    /// Every row has the changes up to here. After an interrupted checkpoint, some have later ones.
    pub(super) applied: Location,
    /// `usage` has the changes up to here.
    pub(super) counted: Location,
    pub(super) usage: Usage,
}

/// Suffix hashes and their key, which starts with the stored partition.
pub(super) type SavedHashes = ([u8; 9], Vec<u8>);

pub(super) struct Db {
    device_io: Arc<DeviceIo>,
    env: Env,
}

/// The rows as of one commit, for cores.
pub(super) struct RowsSnapshot(TableSnapshot);

impl RowsSnapshot {
    /// `None` if it takes [`Db::row`] to tell.
    pub(super) async fn row(&self, key: RowKey) -> Option<Row> {
        self.0.get(&key.0, |value| Row::decode(value.unwrap_or_default())).await.ok()?.ok()
    }
}

fn between<'a>(first: &'a [u8], last: &'a [u8]) -> (Bound<&'a [u8]>, Bound<&'a [u8]>) {
    (Bound::Included(first), Bound::Included(last))
}

fn stored_row(view: View, key: RowKey) -> Result<Row, LmdbError> {
    Ok(Row::decode(view.get(ROWS, &key.0)?.unwrap_or_default())?)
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
    pub(super) fn open(device_io: &Arc<DeviceIo>, dir: &Path) -> Result<Self, StoreError> {
        Ok(Self { device_io: device_io.clone(), env: FORMAT.open(&dir.join(FILE), &[])? })
    }

    fn read<T>(&self, read: impl FnOnce(View) -> Result<T, LmdbError>) -> Result<T, StoreError> {
        self.env.read(read).map_err(|error| FORMAT.explain(error, self.env.path()))
    }

    fn write(
        &self,
        write: impl FnOnce(&mut WriteTxn) -> Result<(), LmdbError>,
    ) -> Result<(), StoreError> {
        self.env.write(write).map_err(|error| match FORMAT.explain(error, self.env.path()) {
            StoreError::Io { source, .. } => self.device_io.fail(source),
            other => other,
        })
    }

    pub(super) fn watermark(&self) -> Result<Watermark, StoreError> {
        self.read(|view| {
            let Some(watermark) = view.get(WATERMARKS, WATERMARK_KEY)? else {
                return if view.is_empty(ROWS)? {
                    Ok(Watermark::default())
                } else {
                    Err(LmdbError::MALFORMED)
                };
            };
            let input = &mut Decoder(watermark);
            let _version = input.small_number()?;
            Ok(Watermark {
                applied: Location::decode(input)?,
                counted: Location::decode(input)?,
                usage: Usage::decode(input)?,
            })
        })
    }

    fn put_watermark(
        &self,
        txn: &mut WriteTxn,
        applied: Location,
        watermark: &Watermark,
    ) -> Result<(), LmdbError> {
        let mut value = Vec::new();
        value.number(FORMAT_VERSION);
        applied.encode(&mut value);
        watermark.counted.encode(&mut value);
        watermark.usage.encode(&mut value);
        Ok(txn.put(WATERMARKS, WATERMARK_KEY, &value)?)
    }

    pub(super) fn row(&self, key: RowKey) -> Result<Row, StoreError> {
        self.read(|view| stored_row(view, key))
    }

    /// Fills in the rows that are `None`.
    pub(super) fn fill_in(&self, rows: &mut [(RowKey, Option<Row>)]) -> Result<(), StoreError> {
        self.read(|view| {
            for (key, row) in rows.iter_mut().filter(|(_, row)| row.is_none()) {
                *row = Some(stored_row(view, *key)?);
            }
            Ok(())
        })
    }

    /// It must be replaced after each commit.
    pub(super) fn snapshot(&self) -> Option<RowsSnapshot> {
        self.env.table_snapshot(ROWS).ok().map(RowsSnapshot)
    }

    /// Shows `visit` the rows in `keys`, in order, for as long as it returns true.
    pub(super) fn scan(
        &self,
        keys: &RangeInclusive<RowKey>,
        mut visit: impl FnMut(RowKey, Row) -> bool,
    ) -> Result<(), StoreError> {
        self.read(|view| {
            for stored in view.range(ROWS, between(&keys.start().0, &keys.end().0))? {
                let (key, value) = stored?;
                let row = Row::decode(value)?;
                if !visit(RowKey(Decoder(key).array()?), row) {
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
        rows: &[(&RowKey, &[u8])],
        hashes: &[SavedHashes],
        watermark: &Watermark,
        after_commit: impl Fn(),
    ) -> Result<(), StoreError> {
        let commits = rows.len().div_ceil(ROWS_PER_COMMIT).max(1);
        let mut chunks = rows.chunks(ROWS_PER_COMMIT);
        (1..=commits).try_for_each(|commit| {
            self.write(|txn| {
                self.put_rows(txn, chunks.next().unwrap_or_default())?;
                if commit == commits {
                    hashes.iter().try_for_each(|(key, value)| txn.put(HASHES, key, value))?;
                    self.put_watermark(txn, watermark.counted, watermark)?;
                } else if commit == 1 {
                    self.put_watermark(txn, watermark.applied, watermark)?;
                }
                Ok(())
            })?;
            after_commit();
            Ok(())
        })
    }

    fn put_rows(&self, txn: &mut WriteTxn, rows: &[(&RowKey, &[u8])]) -> Result<(), LmdbError> {
        for rows in rows.chunk_by(|(a, _), (b, _)| a.partition() == b.partition()) {
            let keys = RowKey::in_partition(rows[0].0.partition());
            let saved = txn.view().range(HASHES, between(&keys.start().0[..4], &keys.end().0))?;
            let outdated = saved.map(|pair| pair.map(|(key, _)| key.to_vec()));
            for key in outdated.collect::<Result<Vec<_>, _>>()? {
                txn.delete(HASHES, &key)?;
            }
        }
        for chunk in rows.chunks(ROWS_PER_YIELD) {
            for &(key, row) in chunk {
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
        Db::open(&rig.device_io(), &rig.dir.path().join("packed")).unwrap()
    }

    #[test]
    fn a_replay_over_a_partial_checkpoint_counts_nothing_twice() {
        let mut rig = Rig::packed();
        block_on(async {
            rig.put_each(0..100, 0, 4000).await;
            rig.put_each(0..10, 1, 4000).await;
            rig.compact().await;
            let db = index_of(&mut rig);
            let watermark = db.watermark().unwrap();
            db.write(|txn| db.put_watermark(txn, Location::default(), &watermark)).unwrap();
            drop(db);
            rig.reopen();
            rig.check_each(0..10, 1, 4000).await;
            rig.compact().await;
            let db = index_of(&mut rig);
            assert_eq!(db.watermark().unwrap().usage, watermark.usage);
            let mut entries = 0;
            let count = |_, row: Row| {
                entries += row.0.len();
                true
            };
            db.scan(&RowKey::ALL, count).unwrap();
            assert_eq!(entries, 100);
        });
    }

    #[test]
    fn a_newer_index_is_refused_by_name() {
        let mut rig = Rig::packed();
        block_on(rig.put(0, 0, b""));
        block_on(rig.compact());
        let db = index_of(&mut rig);
        db.write(|txn| Ok(txn.put(WATERMARKS, WATERMARK_KEY, &[2])?)).unwrap();
        drop(db);
        let refusal = rig.open().err().unwrap().to_string();
        assert!(refusal.contains("version 2 of the index format"), "{refusal}");
        assert_eq!(rig.check_openable().unwrap_err().to_string(), refusal);
    }
}
