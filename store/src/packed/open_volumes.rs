//! The descriptors of the volumes that are being read. A core finds one without a lock.

use std::collections::HashMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};

use arc_swap::ArcSwap;
use foldhash::fast::FixedState;
use parking_lot::Mutex;
use rustix::process::{Resource, getrlimit};

use super::file_handle::{FileHandle, ReadMode};

/// A change copies one shard, which has 500 descriptors on a full device of 30 TB.
const SHARDS: usize = 64;

/// The limit for the whole process. Beyond it, a log that has its share or more closes two volumes
/// for each that it opens.
static MAX_OPEN: LazyLock<u64> =
    LazyLock::new(|| getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) / 3);
static OPEN: AtomicU64 = AtomicU64::new(0);
static LOGS: AtomicU64 = AtomicU64::new(0);

type Shard = HashMap<(u32, ReadMode), Arc<FileHandle>, FixedState>;

pub(super) struct OpenVolumes {
    shards: [ArcSwap<Shard>; SHARDS],
    /// Held while a shard is replaced. Cores never take it.
    changing: Mutex<()>,
}

impl OpenVolumes {
    pub(super) fn new() -> Self {
        LOGS.fetch_add(1, Relaxed);
        Self { shards: std::array::from_fn(|_| ArcSwap::default()), changing: Mutex::new(()) }
    }

    fn shard(&self, number: u32) -> &ArcSwap<Shard> {
        &self.shards[number as usize % SHARDS]
    }

    pub(super) fn get(&self, number: u32, mode: ReadMode) -> Option<Arc<FileHandle>> {
        self.shard(number).load().get(&(number, mode)).cloned()
    }

    pub(super) fn insert(&self, number: u32, mode: ReadMode, handle: Arc<FileHandle>) {
        if OPEN.load(Relaxed) >= *MAX_OPEN && self.count() >= *MAX_OPEN / LOGS.load(Relaxed) {
            (0..2).for_each(|_| self.close_any());
        }
        self.change(number, |shard| drop(shard.insert((number, mode), handle)));
    }

    pub(super) fn close(&self, number: u32) {
        self.change(number, |shard| shard.retain(|(open, _), _| *open != number));
    }

    fn count(&self) -> u64 {
        self.shards.iter().map(|shard| shard.load().len() as u64).sum()
    }

    fn close_any(&self) {
        let any_in = |shard: &ArcSwap<Shard>| {
            let shard = shard.load();
            shard.keys().nth(fastrand::usize(..shard.len().max(1))).map(|(number, _)| *number)
        };
        let mut shards = self.shards.iter().cycle().skip(fastrand::usize(..SHARDS)).take(SHARDS);
        if let Some(number) = shards.find_map(any_in) {
            self.close(number);
        }
    }

    fn change(&self, number: u32, change: impl FnOnce(&mut Shard)) {
        let _changing = self.changing.lock();
        let mut shard = Shard::clone(&self.shard(number).load());
        let before = shard.len();
        change(&mut shard);
        OPEN.fetch_add(shard.len() as u64, Relaxed);
        OPEN.fetch_sub(before as u64, Relaxed);
        self.shard(number).store(Arc::new(shard));
    }
}

impl Drop for OpenVolumes {
    fn drop(&mut self) {
        OPEN.fetch_sub(self.count(), Relaxed);
        LOGS.fetch_sub(1, Relaxed);
    }
}
