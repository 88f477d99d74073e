//! Remembering which pages have been verified, so that most visits cost little.

use std::cell::Cell;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use spinetail_runtime::xxh3_of_block;

use crate::error::Result;
use crate::page::{Kind, Page};

/// The hashes of pages that have been found sound, in any file.
static SOUND_PAGES: [AtomicU64; 1 << 17] = [const { AtomicU64::new(0) }; 1 << 17];

/// Runs `verify`, unless `page` has passed under the same `rules` and has not changed since. To
/// hash a page costs a tenth of verifying it.
pub(crate) fn unless_unchanged(
    page: Page,
    slot: usize,
    rules: u64,
    verify: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let slot = &SOUND_PAGES[slot % SOUND_PAGES.len()];
    // First, so that this cache miss overlaps those of the hash.
    let known = slot.load(Relaxed);
    let [head, nodes] = page.used_parts();
    let hash = xxh3_of_block(nodes, 0) ^ xxh3_of_block(head, 0).rotate_left(1) ^ rules;
    if hash != known {
        verify()?;
        slot.store(hash, Relaxed);
    }
    Ok(())
}

/// The pages that a transaction has only just verified, and need not even hash again.
pub(crate) struct RecentPages {
    leaves: [Cell<u64>; 32],
    branches: Box<[Cell<u64>]>,
}

impl RecentPages {
    /// For a few look-ups.
    pub(crate) fn new() -> Self {
        Self::with_branches(16)
    }

    /// `count` is a power of two.
    pub(crate) fn with_branches(count: usize) -> Self {
        Self { leaves: Default::default(), branches: vec![Cell::new(0); count].into() }
    }

    pub(crate) fn slot(&self, number: u64, kind: Kind) -> &Cell<u64> {
        let slots = if kind == Kind::Branch { &self.branches } else { &self.leaves[..] };
        &slots[number as usize & (slots.len() - 1)]
    }

    pub(crate) fn forget_leaves(&mut self) {
        self.leaves = Default::default();
    }
}
