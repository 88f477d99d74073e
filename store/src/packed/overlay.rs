//! The part of the index that is in memory: rows that LMDB lacks as yet, and a cache of some that
//! it has. A core may use it, since no lock here is held for longer than a search.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::{Mutex, MutexGuard};
use spinetail_runtime::memory::{Kind, Reservation};

use super::change::Row;
use super::key::RowKey;

const SHARDS: usize = 32;
const CACHED_ROWS: usize = 16_384;
/// About what a row takes in memory.
pub(super) const ROW_BYTES: usize = 128;
/// A shard's cache draws on the memory budget for so many rows at a time.
const ROWS_PER_STEP: usize = 64;

/// Encoded rows. An empty one hides whatever LMDB has under its key.
pub(super) type Rows = BTreeMap<RowKey, Box<[u8]>>;

#[repr(align(128))]
struct Shard {
    recent: Rows,
    /// On their way into LMDB.
    frozen: Arc<Rows>,
    cached: LruCache<RowKey, Box<[u8]>>,
    cache_memory: Reservation,
    generation: u64,
}

impl Shard {
    fn pending(&self, key: RowKey) -> Option<&[u8]> {
        self.recent.get(&key).or_else(|| self.frozen.get(&key)).map(|row| &**row)
    }
}

/// A failed look-up, with the shard's generation. The row that LMDB then gives may be cached only
/// if no checkpoint has ended since.
pub(super) struct Miss(u64);

pub(super) struct Overlay([Mutex<Shard>; SHARDS]);

pub(super) fn decode(row: &[u8]) -> Row {
    Row::decode(row).expect("rows in memory were encoded here")
}

impl Overlay {
    pub(super) fn new() -> Self {
        Self(std::array::from_fn(|_| {
            let recent = Default::default();
            let frozen = Default::default();
            Mutex::new(Shard {
                recent,
                frozen,
                cached: LruCache::unbounded(),
                cache_memory: Reservation::new(Kind::Cache),
                generation: 0,
            })
        }))
    }

    fn shard(&self, key: RowKey) -> MutexGuard<'_, Shard> {
        self.0[usize::from(key.0[19]) % SHARDS].lock()
    }

    fn shards(&self) -> impl Iterator<Item = MutexGuard<'_, Shard>> {
        self.0.iter().map(Mutex::lock)
    }

    pub(super) fn get(&self, key: RowKey) -> Result<Row, Miss> {
        let mut shard = self.shard(key);
        let cached = shard.cached.get(&key).map(|row| decode(row));
        cached.or_else(|| shard.pending(key).map(decode)).ok_or(Miss(shard.generation))
    }

    pub(super) fn cache(&self, key: RowKey, row: &Row, miss: Miss) {
        let row = row.encode();
        let mut shard = self.shard(key);
        if shard.generation == miss.0 && shard.pending(key).is_none() {
            shard.cached.put(key, row);
            let rows = shard.cached.len();
            let bytes = rows.next_multiple_of(ROWS_PER_STEP) * ROW_BYTES;
            if rows > CACHED_ROWS / SHARDS || !shard.cache_memory.try_resize(bytes) {
                shard.cached.pop_lru();
            }
        }
    }

    pub(super) fn insert(&self, key: RowKey, row: Box<[u8]>) {
        let mut shard = self.shard(key);
        shard.cached.pop(&key);
        shard.recent.insert(key, row);
    }

    /// The rows in `keys` that LMDB lacks, in order.
    pub(super) fn pending(&self, keys: &RangeInclusive<RowKey>) -> Vec<(RowKey, Box<[u8]>)> {
        let mut rows = Vec::new();
        for shard in self.shards() {
            let frozen =
                shard.frozen.range(keys.clone()).filter(|(key, _)| !shard.recent.contains_key(key));
            let both = frozen.chain(shard.recent.range(keys.clone()));
            rows.extend(both.map(|(key, row)| (*key, row.clone())));
        }
        rows.sort_by_key(|(key, _)| *key);
        rows
    }

    /// The first key in `keys` that has a pending row, even an empty one.
    pub(super) fn first_pending(&self, keys: &RangeInclusive<RowKey>) -> Option<RowKey> {
        let first = |rows: &Rows| rows.range(keys.clone()).next().map(|(key, _)| *key);
        self.shards().flat_map(|shard| [first(&shard.frozen), first(&shard.recent)]).flatten().min()
    }

    /// Freezes the recent rows for a checkpoint. The previous frozen rows must have been dropped.
    pub(super) fn freeze(&self) -> Vec<Arc<Rows>> {
        let freeze = |mut shard: MutexGuard<Shard>| {
            assert!(shard.frozen.is_empty());
            shard.frozen = Arc::new(std::mem::take(&mut shard.recent));
            shard.frozen.clone()
        };
        self.shards().map(freeze).collect()
    }

    /// Forgets the frozen rows, which LMDB now has.
    pub(super) fn drop_frozen(&self) {
        for mut shard in self.shards() {
            shard.frozen = Arc::default();
            shard.generation += 1;
        }
    }

    pub(super) fn reset(&self, rows: Rows) {
        self.drop_frozen();
        for mut shard in self.shards() {
            shard.recent.clear();
            shard.cached.clear();
        }
        rows.into_iter().for_each(|(key, row)| self.insert(key, row));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pending_rows_come_once_in_order_and_the_recent_one_wins() {
        let overlay = Overlay::new();
        let key = |byte| RowKey([byte; 20]);
        let insert = |byte, row: &[u8]| overlay.insert(key(byte), row.into());
        [1, 2, 33].into_iter().for_each(|byte| insert(byte, b"frozen"));
        overlay.freeze();
        insert(32, b"recent");
        insert(1, b"recent");
        insert(2, b"");
        let expected = [(1, "recent"), (2, ""), (32, "recent"), (33, "frozen")];
        let expected = expected.map(|(byte, row)| (key(byte), Box::from(row.as_bytes())));
        assert_eq!(overlay.pending(&RowKey::ALL), expected);
    }
}
