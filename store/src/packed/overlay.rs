//! The rows that LMDB lacks as yet. A core may look one up, which takes no lock and writes nothing
//! that other cores read. Only the holder of the log's lock adds rows.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::sync::Arc;

use arc_swap::ArcSwap;
use foldhash::fast::FixedState;
use parking_lot::Mutex;

use super::change::Row;
use super::key::RowKey;

/// About what a row takes in memory.
pub(super) const ROW_BYTES: usize = 128;
const MAX_YIELDS_FOR_READERS: usize = 100;

/// Encoded rows. An empty one hides whatever LMDB has under its key.
pub(super) type Rows = BTreeMap<RowKey, Box<[u8]>>;

/// The rows that have changed between two checkpoints.
pub(super) struct Generation {
    rows: papaya::HashMap<RowKey, Box<[u8]>, FixedState>,
    /// For the jobs that scan in order.
    keys: Mutex<BTreeSet<RowKey>>,
}

impl Default for Generation {
    fn default() -> Self {
        // Only the one writer ever waits for a resize.
        let rows = papaya::HashMap::builder().resize_mode(papaya::ResizeMode::Blocking);
        Self { rows: rows.hasher(FixedState::default()).build(), keys: Mutex::default() }
    }
}

impl Generation {
    fn get(&self, key: RowKey) -> Option<Row> {
        self.rows.pin().get(&key).map(|row| decode(row))
    }

    fn insert(&self, key: RowKey, row: Box<[u8]>) {
        self.rows.pin().insert(key, row);
        self.keys.lock().insert(key);
    }

    fn keys_in(&self, range: &RangeInclusive<RowKey>) -> Vec<RowKey> {
        self.keys.lock().range(range.clone()).copied().collect()
    }

    /// Shows `read` all of the encoded rows, in order.
    pub(super) fn with_rows<T>(&self, read: impl FnOnce(&[(&RowKey, &[u8])]) -> T) -> T {
        let pinned = self.rows.pin();
        let mut rows: Vec<_> = pinned.iter().map(|(key, row)| (key, &**row)).collect();
        rows.sort_unstable_by_key(|(key, _)| **key);
        read(&rows)
    }
}

#[derive(Clone, Default)]
struct Generations {
    recent: Arc<Generation>,
    /// On their way into LMDB.
    frozen: Option<Arc<Generation>>,
    epoch: Epoch,
}

impl Generations {
    fn get(&self, key: RowKey) -> Option<Row> {
        self.recent.get(key).or_else(|| self.frozen.as_ref()?.get(key))
    }

    fn all(&self) -> impl Iterator<Item = &Arc<Generation>> {
        self.frozen.iter().chain([&self.recent])
    }
}

/// Advances whenever rows leave the overlay. Within one epoch, a row that the overlay lacks has not
/// changed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Epoch(u64);

#[derive(Default)]
pub(super) struct Overlay(ArcSwap<Generations>);

pub(super) fn decode(row: &[u8]) -> Row {
    Row::decode(row).expect("rows in memory were encoded here")
}

impl Overlay {
    pub(super) fn get(&self, key: RowKey) -> (Option<Row>, Epoch) {
        let generations = self.0.load();
        (generations.get(key), generations.epoch)
    }

    pub(super) fn epoch(&self) -> Epoch {
        self.0.load().epoch
    }

    pub(super) fn insert(&self, key: RowKey, row: Box<[u8]>) {
        self.0.load().recent.insert(key, row);
    }

    /// The rows in `keys` that LMDB lacks, in order.
    pub(super) fn pending(&self, keys: &RangeInclusive<RowKey>) -> Vec<(RowKey, Row)> {
        let generations = self.0.load_full();
        let keys: BTreeSet<_> = generations.all().flat_map(|it| it.keys_in(keys)).collect();
        keys.into_iter().filter_map(|key| Some((key, generations.get(key)?))).collect()
    }

    /// The first key in `keys` that has a pending row, even an empty one.
    pub(super) fn first_pending(&self, keys: &RangeInclusive<RowKey>) -> Option<RowKey> {
        let first = |it: &Arc<Generation>| it.keys.lock().range(keys.clone()).next().copied();
        self.0.load().all().filter_map(first).min()
    }

    /// Freezes the recent rows for a checkpoint. The previous frozen rows must have been dropped.
    pub(super) fn freeze(&self) {
        let Generations { recent, frozen, epoch } = Generations::clone(&self.0.load());
        assert!(frozen.is_none());
        self.0.store(Arc::new(Generations { recent: Arc::default(), frozen: Some(recent), epoch }));
    }

    pub(super) fn frozen(&self) -> Option<Arc<Generation>> {
        self.0.load().frozen.clone()
    }

    /// Forgets the frozen rows, which LMDB now has.
    pub(super) fn drop_frozen(&self) {
        let recent = self.0.load().recent.clone();
        self.begin_epoch(recent);
    }

    pub(super) fn reset(&self, rows: Rows) {
        let recent = Generation::default();
        rows.into_iter().for_each(|(key, row)| recent.insert(key, row));
        self.begin_epoch(Arc::new(recent));
    }

    fn begin_epoch(&self, recent: Arc<Generation>) {
        let epoch = Epoch(self.epoch().0 + 1);
        let former = self.0.swap(Arc::new(Generations { recent, frozen: None, epoch }));
        // Freeing the rows takes milliseconds, so a core that is reading should not be left to.
        for _ in (0..MAX_YIELDS_FOR_READERS).take_while(|_| Arc::strong_count(&former) > 1) {
            std::thread::yield_now();
        }
    }
}

#[cfg(test)]
mod tests {
    use spinetail_protocol::Timestamp;

    use super::*;
    use crate::object::Kind;
    use crate::packed::change::{Entry, Location};

    /// An empty row for a length of zero.
    fn row(length: u64) -> Row {
        let entry = Entry {
            version: Kind::Data.at(Timestamp::ZERO),
            location: Location::default(),
            metadata_bytes: 0,
            length,
            extent: None,
            waiting_since: None,
        };
        Row(Vec::from_iter((length > 0).then_some(entry)))
    }

    #[test]
    fn pending_rows_come_once_in_order_and_the_recent_one_wins() {
        let overlay = Overlay::default();
        let key = |byte| RowKey([byte; 20]);
        let insert = |byte, length| overlay.insert(key(byte), row(length).encode());
        [1, 2, 33].into_iter().for_each(|byte| insert(byte, 7));
        overlay.freeze();
        insert(32, 8);
        insert(1, 8);
        insert(2, 0);
        let expected =
            [(1, 8), (2, 0), (32, 8), (33, 7)].map(|(at, length)| (key(at), row(length)));
        assert_eq!(overlay.pending(&RowKey::ALL), expected);

        let (_, before) = overlay.get(key(33));
        overlay.drop_frozen();
        assert_eq!(overlay.pending(&RowKey::ALL), expected[..3]);
        assert_ne!(overlay.epoch(), before);
    }
}
