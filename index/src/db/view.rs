//! Reading the tables.

use std::cell::Cell;
use std::ops::{Bound, Range};

use spinetail_lmdb::Bounds;

use super::overlay::{Changes, Overlay, Pairs};
use super::schema::Table;
use crate::error::{Fault, Result};

/// Some tens of microseconds of a listing's work.
const PAIRS_PER_YIELD: usize = 64;

/// A consistent state of the tables.
#[derive(Clone, Copy)]
pub(crate) struct View<'t> {
    pub(super) stored: spinetail_lmdb::View<'t>,
    pub(super) lacks: Lacks<'t>,
}

/// What the LMDB transaction under a view does not have.
#[derive(Clone, Copy)]
pub(super) enum Lacks<'t> {
    Nothing,
    /// The writer's transaction lacks only the rows that were put.
    Rows(&'t Overlay),
    /// A reader's transaction lacks every change since its checkpoint.
    All(&'t Overlay),
}

impl<'t> View<'t> {
    pub(super) fn new(stored: spinetail_lmdb::View<'t>) -> Self {
        Self { stored, lacks: Lacks::Nothing }
    }

    fn lacking_puts(self, table: Table) -> Option<&'t Changes> {
        match self.lacks {
            Lacks::Rows(overlay) if table == Table::Rows => Some(overlay.table(table)),
            _ => self.lacking_deletions(table),
        }
    }

    fn lacking_deletions(self, table: Table) -> Option<&'t Changes> {
        match self.lacks {
            Lacks::All(overlay) => Some(overlay.table(table)),
            Lacks::Nothing | Lacks::Rows(_) => None,
        }
    }

    /// False until a file of version 1 has been migrated.
    pub(crate) fn has_all_checksums(self) -> bool {
        self.stored.has_all_checksums()
    }

    /// What has been read counts only if this passes afterwards.
    pub(crate) fn confirm_reads(self) -> Result<()> {
        Ok(self.stored.confirm_reads()?)
    }

    pub(crate) fn get(self, table: Table, key: &[u8]) -> Result<Option<&'t [u8]>> {
        if let Some(value) = self.lacking_puts(table).and_then(|changes| changes.get(key)) {
            return Ok(Some(value));
        } else if self.lacking_deletions(table).is_some_and(|changes| changes.has_deleted(key)) {
            return Ok(None);
        }
        Ok(self.stored.get(table.into(), key)?)
    }

    /// For a key that another record vouches for.
    pub(crate) fn require(self, table: Table, key: &[u8]) -> Result<&'t [u8]> {
        self.get(table, key)?.ok_or(Fault::Damaged)
    }

    /// The first `limit` keys within `span`, copied so that the table can then be changed.
    pub(crate) fn keys(
        self,
        table: Table,
        span: &Range<Vec<u8>>,
        limit: usize,
    ) -> Result<Vec<Vec<u8>>> {
        self.within(table, span)?.take(limit).map(|pair| Ok(pair?.0.to_vec())).collect()
    }

    pub(crate) fn within(self, table: Table, span: &Range<Vec<u8>>) -> Result<Pairs<'t>> {
        self.range(table, (Bound::Included(&span.start), Bound::Excluded(&span.end)), false)
    }

    pub(crate) fn range(self, table: Table, bounds: Bounds, reverse: bool) -> Result<Pairs<'t>> {
        let mut pairs: Pairs = if reverse {
            Box::new(self.stored.reverse_range(table.into(), bounds)?)
        } else {
            Box::new(self.stored.range(table.into(), bounds)?)
        };
        if let Some(changes) = self.lacking_deletions(table) {
            pairs = changes.with_deletions(pairs, bounds, reverse);
        }
        if let Some(changes) = self.lacking_puts(table) {
            pairs = changes.with_puts(pairs, bounds, reverse);
        }
        Ok(if matches!(self.lacks, Lacks::Rows(_)) { pairs } else { giving_way(pairs) })
    }
}

/// A thread keeps its CPU for milliseconds unless it yields. On a CPU that a reader shares with the
/// writer or a core, each write would wait that long.
fn giving_way(pairs: Pairs<'_>) -> Pairs<'_> {
    thread_local! {
        /// Counts across ranges, since a listing with a delimiter begins one for each subdir.
        static PAIRS_READ: Cell<usize> = const { Cell::new(0) };
    }
    Box::new(pairs.inspect(|_| {
        PAIRS_READ.set((PAIRS_READ.get() + 1) % PAIRS_PER_YIELD);
        if PAIRS_READ.get() == 0 {
            std::thread::yield_now();
        }
    }))
}
