//! The index: an overlay in memory, in front of LMDB, which checkpoints bring up to date.
//! All calls block but [`Index::peek`].

use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::{Mutex, RwLock};
use spinetail_protocol::Partition;

use super::change::{Location, Row};
use super::db::{Db, Mark, SavedHashes};
use super::hashes::Memos;
use super::key::Key;
use super::overlay::{self, Overlay, Rows};
use super::usage::Usage;
use crate::StoreError;
use crate::disk::DeviceIo;

#[derive(Default)]
struct Checkpoints {
    /// LMDB has every change up to here.
    applied: Location,
    /// The one that is to be written next.
    frozen: Option<(Vec<Arc<Rows>>, Mark)>,
}

/// Its locks are taken in the order of their fields, and after the log's.
pub(super) struct Index {
    disk: Arc<DeviceIo>,
    dir: PathBuf,
    checkpoints: Mutex<Checkpoints>,
    /// Made by the first checkpoint.
    db: RwLock<Option<Db>>,
    overlay: Overlay,
    pub(super) memos: Memos,
    /// Whether there may be rows that the overlay lacks.
    has_db: AtomicBool,
}

/// What a replay of the log leaves: LMDB, how far that has got, and the rows that it lacks.
pub(super) struct Replayed {
    pub(super) db: Option<Db>,
    pub(super) applied: Location,
    pub(super) rows: Rows,
}

impl Index {
    pub(super) fn new(disk: Arc<DeviceIo>, dir: PathBuf) -> Self {
        let checkpoints = Default::default();
        let db = Default::default();
        let memos = Default::default();
        let has_db = Default::default();
        Self { disk, dir, checkpoints, db, overlay: Overlay::new(), memos, has_db }
    }

    /// Starts over with what `replay` finds. Look-ups that need LMDB wait meanwhile.
    pub(super) fn load<T>(
        &self,
        replay: impl FnOnce() -> Result<(Replayed, T), StoreError>,
    ) -> Result<T, StoreError> {
        let mut checkpoints = self.checkpoints.lock();
        let mut db = self.db.write();
        self.has_db.store(true, SeqCst);
        *db = None;
        let (replayed, rest) = replay()?;
        self.overlay.reset(replayed.rows);
        self.memos.take();
        *checkpoints = Checkpoints { applied: replayed.applied, frozen: None };
        *db = replayed.db;
        Ok(rest)
    }

    /// The row, if it can be had without a look at the disk.
    pub(super) fn peek(&self, key: Key) -> Option<Row> {
        self.overlay.get(key).ok().or_else(|| (!self.has_db.load(SeqCst)).then(Row::default))
    }

    fn with_db<T>(
        &self,
        read: impl FnOnce(Option<&Db>) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        let db = self.db.read();
        // A rebuild that failed has failed the device, and left no index.
        self.disk.check_health()?;
        read(db.as_ref())
    }

    pub(super) fn row(&self, key: Key) -> Result<Row, StoreError> {
        self.with_db(|db| {
            self.overlay.get(key).or_else(|miss| {
                let row = stored_row(db, key)?;
                self.overlay.cache(key, &row, miss);
                Ok(row)
            })
        })
    }

    /// For jobs and the writer, whose look-ups would crowd those of readers out of the cache.
    pub(super) fn row_uncached(&self, key: Key) -> Result<Row, StoreError> {
        self.with_db(|db| self.overlay.get(key).or_else(|_| stored_row(db, key)))
    }

    /// Shows `visit` the rows in `keys`, in order.
    pub(super) fn scan(
        &self,
        keys: RangeInclusive<Key>,
        mut visit: impl FnMut(Key, Row),
    ) -> Result<(), StoreError> {
        let mut visit = |key, row: Row| {
            if !row.0.is_empty() {
                visit(key, row);
            }
        };
        self.with_db(|db| {
            // The overlay first: a row that leaves it meanwhile is in LMDB by then.
            let mut pending = self.overlay.pending(&keys).into_iter().peekable();
            let merge = |key, stored| {
                let mut is_replaced = false;
                while let Some((next, row)) = pending.next_if(|(next, _)| *next <= key) {
                    is_replaced = next == key;
                    visit(next, overlay::decode(&row));
                }
                if !is_replaced {
                    visit(key, stored);
                }
                true
            };
            db.map_or(Ok(()), |db| db.scan(&keys, merge))?;
            pending.for_each(|(key, row)| visit(key, overlay::decode(&row)));
            Ok(())
        })
    }

    /// The stored partitions that have rows, or had them at the last checkpoint.
    pub(super) fn partitions(&self) -> Result<Vec<Partition>, StoreError> {
        let mut partitions = Vec::new();
        let mut next = Some(0);
        while let Some(from) = next {
            let keys = *Key::in_partition(Partition(from)).start()..=*Key::ALL.end();
            let first = self.with_db(|db| {
                let pending = self.overlay.first_pending(&keys);
                let mut stored = None;
                db.map_or(Ok(()), |db| db.scan(&keys, |key, _| stored.replace(key).is_some()))?;
                Ok(pending.into_iter().chain(stored).min().map(Key::partition))
            })?;
            partitions.extend(first);
            next = first.and_then(|partition| partition.0.checked_add(1));
        }
        Ok(partitions)
    }

    /// The hashes that a checkpoint saved under `key`, unless `stored` has changed since.
    pub(super) fn saved_hashes(
        &self,
        stored: Partition,
        key: &[u8],
    ) -> Result<Option<Vec<u8>>, StoreError> {
        self.with_db(|db| {
            let is_unchanged = self.overlay.first_pending(&Key::in_partition(stored)).is_none();
            db.filter(|_| is_unchanged).map_or(Ok(None), |db| db.hashes(key))
        })
    }

    /// Shows rows whose changes are synced. The caller holds the log.
    pub(super) fn publish(&self, rows: impl Iterator<Item = (Key, Row)>) {
        for (key, row) in rows {
            self.overlay.insert(key, row.encode());
            self.memos.forget(key.partition());
        }
    }

    pub(super) fn applied(&self) -> Location {
        self.checkpoints.lock().applied
    }

    /// Sets a checkpoint aside for [`Self::flush`], once the one before it is written. That wait is
    /// what bounds the overlay. The caller holds the log, which ends at `position`.
    pub(super) fn freeze(&self, position: Location, usage: Usage) -> Result<(), StoreError> {
        self.flush()?;
        let mut checkpoints = self.checkpoints.lock();
        let mark = Mark { applied: checkpoints.applied, counted: position, usage };
        checkpoints.frozen = Some((self.overlay.freeze(), mark));
        Ok(())
    }

    pub(super) fn flush(&self) -> Result<(), StoreError> {
        let mut checkpoints = self.checkpoints.lock();
        let Some((shards, mark)) = &checkpoints.frozen else { return Ok(()) };
        if self.with_db(|db| Ok(db.is_none()))? {
            self.disk.check_present()?;
            *self.db.write() = Some(Db::open(&self.disk, &self.dir)?);
            self.has_db.store(true, SeqCst);
        }
        let mut rows: Vec<_> =
            shards.iter().flat_map(|rows| rows.iter()).map(|(key, row)| (key, &**row)).collect();
        rows.sort_by_key(|(key, _)| *key);
        let hashes: Vec<SavedHashes> = self.memos.take();
        self.with_db(|db| db.map_or(Ok(()), |db| db.checkpoint(&rows, &hashes, mark)))?;
        self.overlay.thaw();
        *checkpoints = Checkpoints { applied: mark.counted, frozen: None };
        Ok(())
    }
}

fn stored_row(db: Option<&Db>, key: Key) -> Result<Row, StoreError> {
    db.map_or(Ok(Row::default()), |db| db.row(key))
}
