//! Reading the tables.

use std::ops::{Bound, Range};

use spinetail_lmdb::Bounds;

use super::deferred::{Deferred, Pairs};
use super::schema::Table;
use crate::error::{Fault, Result};

/// A consistent state of the tables.
#[derive(Clone, Copy)]
pub(crate) struct View<'t> {
    pub(super) stored: spinetail_lmdb::View<'t>,
    pub(super) deferred: &'t Deferred,
}

impl<'t> View<'t> {
    pub(super) fn new(stored: spinetail_lmdb::View<'t>) -> Self {
        static NONE: Deferred = Deferred::new();
        Self { stored, deferred: &NONE }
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
        if table == Table::Rows
            && let Some(value) = self.deferred.get(key)
        {
            return Ok(Some(value));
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
        let stored: Pairs = if reverse {
            Box::new(self.stored.reverse_range(table.into(), bounds)?)
        } else {
            Box::new(self.stored.range(table.into(), bounds)?)
        };
        Ok(if table == Table::Rows {
            self.deferred.merge_with_stored(stored, bounds, reverse)
        } else {
            stored
        })
    }
}
