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
use super::db::{Db, SavedHashes, Watermark};
use super::hash_cache::HashCache;
use super::key::RowKey;
use super::overlay::{self, Overlay, Rows};
use super::usage::Usage;
use crate::device::io::DeviceIo;
use crate::error::StoreError;

#[derive(Default)]
struct Checkpoints {
    /// LMDB has every change up to here.
    applied: Location,
    /// The checkpoint that is to be written next.
    frozen: Option<(Vec<Arc<Rows>>, Watermark)>,
}

/// Its locks are taken in the order of their fields, and after the log's.
pub(super) struct Index {
    device_io: Arc<DeviceIo>,
    dir: PathBuf,
    checkpoints: Mutex<Checkpoints>,
    /// Made by the first checkpoint.
    db: RwLock<Option<Db>>,
    overlay: Overlay,
    pub(super) hash_cache: HashCache,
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
    pub(super) fn new(device_io: Arc<DeviceIo>, dir: PathBuf) -> Self {
        let checkpoints = Default::default();
        let db = Default::default();
        let hash_cache = Default::default();
        let has_db = Default::default();
        Self { device_io, dir, checkpoints, db, overlay: Overlay::new(), hash_cache, has_db }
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
        self.hash_cache.take();
        *checkpoints = Checkpoints { applied: replayed.applied, frozen: None };
        *db = replayed.db;
        Ok(rest)
    }

    /// The row, if it can be had without a look at the disk.
    pub(super) fn peek(&self, key: RowKey) -> Option<Row> {
        self.overlay.get(key).ok().or_else(|| (!self.has_db.load(SeqCst)).then(Row::default))
    }

    fn with_db<T>(
        &self,
        read: impl FnOnce(Option<&Db>) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        let db = self.db.read();
        // A rebuild that failed has failed the device, and left no index.
        self.device_io.check_health()?;
        read(db.as_ref())
    }

    pub(super) fn row(&self, key: RowKey) -> Result<Row, StoreError> {
        self.with_db(|db| {
            self.overlay.get(key).or_else(|miss| {
                let row = stored_row(db, key)?;
                self.overlay.cache(key, &row, miss);
                Ok(row)
            })
        })
    }

    /// For jobs and the writer, whose look-ups would crowd those of readers out of the cache.
    pub(super) fn row_uncached(&self, key: RowKey) -> Result<Row, StoreError> {
        self.with_db(|db| self.overlay.get(key).or_else(|_| stored_row(db, key)))
    }

    /// Calls `visit` for the rows in `keys`, in order.
    pub(super) fn scan(
        &self,
        keys: RangeInclusive<RowKey>,
        mut visit: impl FnMut(RowKey, Row),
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
            let keys = *RowKey::in_partition(Partition(from)).start()..=*RowKey::ALL.end();
            let first = self.with_db(|db| {
                let pending = self.overlay.first_pending(&keys);
                let mut stored = None;
                db.map_or(Ok(()), |db| db.scan(&keys, |key, _| stored.replace(key).is_some()))?;
                Ok(pending.into_iter().chain(stored).min().map(RowKey::partition))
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
            let is_unchanged = self.overlay.first_pending(&RowKey::in_partition(stored)).is_none();
            db.filter(|_| is_unchanged).map_or(Ok(None), |db| db.hashes(key))
        })
    }

    /// Makes rows visible to readers, once their changes are synced. The caller holds the log's
    /// lock.
    pub(super) fn publish(&self, rows: impl Iterator<Item = (RowKey, Row)>) {
        for (key, row) in rows {
            self.overlay.insert(key, row.encode());
            self.hash_cache.forget(key.partition());
        }
    }

    pub(super) fn applied(&self) -> Location {
        self.checkpoints.lock().applied
    }

    /// Freezes the recent rows for [`Self::flush`] to write. It first waits for the previous
    /// checkpoint, which bounds the overlay's size. The caller holds the lock of the log, which
    /// ends at `position`.
    pub(super) fn freeze(&self, position: Location, usage: Usage) -> Result<(), StoreError> {
        self.flush()?;
        let mut checkpoints = self.checkpoints.lock();
        let watermark = Watermark { applied: checkpoints.applied, counted: position, usage };
        checkpoints.frozen = Some((self.overlay.freeze(), watermark));
        Ok(())
    }

    pub(super) fn flush(&self) -> Result<(), StoreError> {
        let mut checkpoints = self.checkpoints.lock();
        let Some((shards, watermark)) = &checkpoints.frozen else { return Ok(()) };
        if self.with_db(|db| Ok(db.is_none()))? {
            self.device_io.check_present()?;
            *self.db.write() = Some(Db::open(&self.device_io, &self.dir)?);
            self.has_db.store(true, SeqCst);
        }
        let mut rows: Vec<_> =
            shards.iter().flat_map(|rows| rows.iter()).map(|(key, row)| (key, &**row)).collect();
        rows.sort_by_key(|(key, _)| *key);
        let hashes: Vec<SavedHashes> = self.hash_cache.take();
        self.with_db(|db| db.map_or(Ok(()), |db| db.checkpoint(&rows, &hashes, watermark)))?;
        self.overlay.drop_frozen();
        *checkpoints = Checkpoints { applied: watermark.counted, frozen: None };
        Ok(())
    }
}

fn stored_row(db: Option<&Db>, key: RowKey) -> Result<Row, StoreError> {
    db.map_or(Ok(Row::default()), |db| db.row(key))
}
