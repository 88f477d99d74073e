//! The index: an overlay in memory, in front of LMDB, which checkpoints bring up to date.
//! All calls block but [`Index::look_up`] and [`Index::is_unchanged`].

use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::sync::Arc;

use arc_swap::ArcSwap;
use parking_lot::{Mutex, RwLock};
use spinetail_protocol::Partition;

use super::change::{Location, Row};
use super::db::{Db, RowsSnapshot, SavedHashes, Watermark};
use super::hash_cache::HashCache;
use super::key::RowKey;
use super::overlay::{Epoch, Overlay, Rows};
use super::usage::Usage;
use crate::device::io::DeviceIo;
use crate::error::StoreError;

#[derive(Default)]
struct Checkpoints {
    /// LMDB has every change up to here.
    applied: Location,
    /// That of the overlay's frozen rows, which are to be written next.
    frozen: Option<Watermark>,
}

/// What a core can know of the rows in LMDB.
enum StoredRows {
    /// There has been no checkpoint.
    None,
    Snapshot(RowsSnapshot),
    /// It has to ask one of the device's threads.
    Unknown,
}

/// A row, and an epoch that had begun before it was looked up.
pub(super) struct KnownRow {
    pub(super) row: Row,
    pub(super) epoch: Epoch,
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
    /// Has every row that has left the overlay.
    stored: ArcSwap<StoredRows>,
}

/// What a replay of the log leaves: LMDB, how far that has got, and the rows that it lacks.
pub(super) struct Replayed {
    pub(super) db: Option<Db>,
    pub(super) applied: Location,
    pub(super) rows: Rows,
}

impl Index {
    pub(super) fn new(device_io: Arc<DeviceIo>, dir: PathBuf) -> Self {
        Self {
            device_io,
            dir,
            checkpoints: Mutex::default(),
            db: RwLock::default(),
            overlay: Overlay::default(),
            hash_cache: HashCache::default(),
            stored: ArcSwap::from_pointee(StoredRows::None),
        }
    }

    /// Starts over with what `replay` finds. Look-ups that need LMDB wait meanwhile.
    pub(super) fn load<T>(
        &self,
        replay: impl FnOnce() -> Result<(Replayed, T), StoreError>,
    ) -> Result<T, StoreError> {
        let mut checkpoints = self.checkpoints.lock();
        let mut db = self.db.write();
        self.stored.store(Arc::new(StoredRows::Unknown));
        *db = None;
        let (replayed, rest) = replay()?;
        self.overlay.reset(replayed.rows);
        self.hash_cache.take();
        *checkpoints = Checkpoints { applied: replayed.applied, frozen: None };
        *db = replayed.db;
        self.show_to_cores(db.as_ref());
        Ok(rest)
    }

    fn show_to_cores(&self, db: Option<&Db>) {
        let stored = match db {
            Some(db) => db.snapshot().map_or(StoredRows::Unknown, StoredRows::Snapshot),
            None => StoredRows::None,
        };
        self.stored.store(Arc::new(stored));
    }

    /// For cores. `None` in the rare cases that need [`Self::known_row`].
    pub(super) async fn look_up(&self, key: RowKey) -> Option<KnownRow> {
        let (pending, epoch) = self.overlay.get(key);
        if let Some(row) = pending {
            return Some(KnownRow { row, epoch });
        }
        self.device_io.check_health().ok()?;
        let row = match &**self.stored.load() {
            StoredRows::None => Row::default(),
            StoredRows::Snapshot(snapshot) => snapshot.row(key).await?,
            StoredRows::Unknown => return None,
        };
        // A rebuild may have moved the row from LMDB to the overlay.
        (self.overlay.epoch() == epoch).then_some(KnownRow { row, epoch })
    }

    /// True only if `row`, which was looked up in `epoch`, is sure to be the current one.
    pub(super) fn is_unchanged(&self, key: RowKey, row: &Row, epoch: Epoch) -> bool {
        match self.overlay.get(key) {
            (Some(pending), _) => pending == *row,
            (None, now) => now == epoch,
        }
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

    pub(super) fn known_row(&self, key: RowKey) -> Result<KnownRow, StoreError> {
        self.with_db(|db| {
            let (pending, epoch) = self.overlay.get(key);
            let stored = || db.map_or(Ok(Row::default()), |db| db.row(key));
            Ok(KnownRow { row: pending.map_or_else(stored, Ok)?, epoch })
        })
    }

    pub(super) fn row(&self, key: RowKey) -> Result<Row, StoreError> {
        Ok(self.known_row(key)?.row)
    }

    /// As [`Self::row`], with one transaction for all.
    pub(super) fn rows(
        &self,
        keys: impl Iterator<Item = RowKey>,
    ) -> Result<impl Iterator<Item = (RowKey, Row)>, StoreError> {
        self.with_db(|db| {
            // The overlay first: a row that leaves it meanwhile is in LMDB by then.
            let mut rows: Vec<_> = keys.map(|key| (key, self.overlay.get(key).0)).collect();
            db.map_or(Ok(()), |db| db.fill_in(&mut rows))?;
            Ok(rows.into_iter().map(|(key, row)| (key, row.unwrap_or_default())))
        })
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
                    visit(next, row);
                }
                if !is_replaced {
                    visit(key, stored);
                }
                true
            };
            db.map_or(Ok(()), |db| db.scan(&keys, merge))?;
            pending.for_each(|(key, row)| visit(key, row));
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
    pub(super) fn publish<'a>(&self, rows: impl Iterator<Item = (RowKey, &'a Row)>) {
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
        self.overlay.freeze();
        checkpoints.frozen = Some(watermark);
        Ok(())
    }

    pub(super) fn flush(&self) -> Result<(), StoreError> {
        let mut checkpoints = self.checkpoints.lock();
        let Some((watermark, frozen)) = checkpoints.frozen.as_ref().zip(self.overlay.frozen())
        else {
            return Ok(());
        };
        if self.with_db(|db| Ok(db.is_none()))? {
            self.device_io.check_present()?;
            *self.db.write() = Some(Db::open(&self.device_io, &self.dir)?);
        }
        let hashes: Vec<SavedHashes> = self.hash_cache.take();
        self.with_db(|db| {
            let Some(db) = db else { return Ok(()) };
            let after_commit = || self.show_to_cores(Some(db));
            frozen.with_rows(|rows| db.checkpoint(rows, &hashes, watermark, after_commit))
        })?;
        self.overlay.drop_frozen();
        *checkpoints = Checkpoints { applied: watermark.counted, frozen: None };
        Ok(())
    }
}
