//! Reading in a transaction.

use heed::RoTxn;

use crate::checksum::{Checksums, Coverage};
use crate::env::Env;
use crate::error::Result;
use crate::map::Map;
use crate::schema::Table;
use crate::snapshot::Snapshot;
use crate::tree::Tree;

/// The tables, as one transaction sees them.
#[derive(Clone, Copy)]
pub struct View<'t> {
    pub(crate) env: &'t Env,
    pub(crate) map: &'t Map,
    pub(crate) raw: &'t RoTxn<'t>,
    pub(crate) snapshot: &'t Snapshot,
    /// Ahead of the snapshot's in a transaction that adds checksums.
    pub(crate) coverage: &'t Coverage,
    /// A bit for each table that the transaction has written to.
    pub(crate) changed_tables: u64,
}

impl<'t> View<'t> {
    pub fn get(self, table: Table, key: &[u8]) -> Result<Option<&'t [u8]>> {
        let get = || {
            let tree = self.tree(table)?;
            let stored = if self.has_changed(table) {
                tree.verify_around(key)?;
                self.env.call(|| self.env.writable_table(table).get(self.raw, key))?
            } else {
                tree.find(key)?
            };
            stored.map(|stored| self.checksums(table).verify(key, stored)).transpose()
        };
        get().map_err(|error| self.env.explain(error))
    }

    pub fn leaf_pages(self, table: Table) -> Result<usize> {
        let Some(raw_table) = self.env.raw_table(table) else { return Ok(0) };
        let stat = self.tree(table).and_then(|_| self.env.call(|| raw_table.stat(self.raw)));
        stat.map(|stat| stat.leaf_pages).map_err(|error| self.env.explain(error))
    }

    /// False until [`WriteTxn::add_checksums`](crate::WriteTxn::add_checksums) has finished with a file from before checksums.
    pub fn has_all_checksums(self) -> bool {
        *self.coverage == Coverage::All
    }

    /// A value is lent from the map, where a page that can't be read again turns to zeros. So what
    /// is made of values counts only if this passes afterwards. [`Env::read`] and a commit call it.
    pub fn confirm_reads(self) -> Result<()> {
        self.env.registration.require_readable().map_err(|error| self.env.explain(error))
    }

    pub(crate) fn has_changed(self, table: Table) -> bool {
        self.changed_tables >> table.0 & 1 == 1
    }

    pub(crate) fn tree(self, table: Table) -> Result<Tree<'t>> {
        self.snapshot.tree(self.map, self.env.schema, table)
    }

    pub(crate) fn checksums(self, table: Table) -> Checksums<'t> {
        Checksums::of(self.env.schema, table, self.coverage)
    }
}
