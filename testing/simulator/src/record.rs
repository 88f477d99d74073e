//! What a run leaves behind: a digest of all that happened in it, and counts of its events.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::clock;

thread_local! {
    static TRACE: Cell<u64> = const { Cell::new(0) };
    static COUNTS: RefCell<BTreeMap<&'static str, u64>> = const { RefCell::new(BTreeMap::new()) };
}

/// Folds `bytes` and the time into the digest.
pub(crate) fn add_to_trace(bytes: &[u8]) {
    TRACE.set(xxh3_64_with_seed(bytes, TRACE.get() ^ clock::elapsed().as_nanos() as u64));
}

pub fn count(event: &'static str) {
    add_to_trace(event.as_bytes());
    COUNTS.with_borrow_mut(|counts| *counts.entry(event).or_default() += 1);
}

/// Covers every byte sent, the place of every write to a disk, and the time of each.
pub fn trace() -> u64 {
    TRACE.get()
}

pub fn counts() -> BTreeMap<&'static str, u64> {
    COUNTS.with_borrow(Clone::clone)
}
