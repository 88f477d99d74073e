//! What the writer shares with the cores and the worker threads.

use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use parking_lot::RwLock;
use spinetail_runtime::Workers;

use crate::db::{Db, Overlay, View};
use crate::error::{Fault, Result};
use crate::record::address::Address;
use crate::record::verify::totals_match_rows;
use crate::writer::published::Published;
use crate::writer::queue::Queue;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum OnDamage {
    /// Move the damaged files to the quarantine, and go on with new ones.
    Quarantine,
    Stop,
}

pub(crate) struct Shared {
    pub path: Arc<Path>,
    pub on_damage: OnDamage,
    /// `None` while a damaged environment is being replaced.
    pub db: RwLock<Option<Arc<Db>>>,
    /// A random number for each time that an environment is opened.
    pub opening: AtomicU64,
    pub workers: Workers,
    pub queue: Queue,
    pub published: Published,
    pub changed: ChangedListings,
    /// Whether the file may have values without a checksum.
    pub is_migrating: AtomicBool,
    /// Set while the writer waits for readers to let go of the file.
    pub is_reopening: AtomicBool,
    pub is_closed: AtomicBool,
    /// Set once, when the index stops for good.
    pub failure: OnceLock<Fault>,
}

impl Shared {
    /// This blocks.
    pub(crate) fn read_checkpoint<T>(&self, read: impl FnOnce(View) -> Result<T>) -> Result<T> {
        self.db.read().as_ref().ok_or(Fault::Busy)?.read(read)
    }

    /// This blocks.
    pub(crate) fn read_with<T>(
        &self,
        overlay: &Overlay,
        read: impl FnOnce(View) -> Result<T>,
    ) -> Result<T> {
        self.db.read().as_ref().ok_or(Fault::Busy)?.read_with(overlay, read)
    }

    /// Compares the listing under that key of `Addresses` with its rows, and says whether its totals
    /// are right. It is [`Fault::Busy`] if it had to stop, since a large one takes minutes. This blocks.
    pub(crate) fn check_listing(&self, key: &[u8]) -> Result<bool> {
        let must_stop = || {
            [&self.is_reopening, &self.is_closed].iter().any(|flag| flag.load(Ordering::Relaxed))
        };
        self.read_checkpoint(|view| totals_match_rows(view, key, must_stop))
    }

    /// As a write, this has the writer quarantine the files in which a reader has met damage.
    pub(crate) fn fail_unless_replaced(&self, opening: u64) -> Result<()> {
        if self.opening.load(Ordering::Acquire) == opening { Err(Fault::Damaged) } else { Ok(()) }
    }
}

/// The listings that have changed since the last checkpoint, and a few others that share a slot.
pub(crate) struct ChangedListings([AtomicBool; 4096]);

impl ChangedListings {
    /// Until the first checkpoint, the log may hold a change to any listing.
    pub(crate) fn all() -> Self {
        Self([const { AtomicBool::new(true) }; 4096])
    }

    fn slot(&self, address: &Address) -> &AtomicBool {
        &self.0[usize::from(address.hash.suffix().value())]
    }

    pub(crate) fn contains(&self, address: &Address) -> bool {
        self.slot(address).load(Ordering::Acquire)
    }

    pub(super) fn insert(&self, address: &Address) {
        self.slot(address).store(true, Ordering::Release);
    }

    pub(super) fn fill(&self, is_changed: bool) {
        self.0.iter().for_each(|slot| slot.store(is_changed, Ordering::Release));
    }
}
