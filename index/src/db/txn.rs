//! Reading the tables, and changing them so that every change reaches the redo log.

use std::ops::{Bound, Range};

use heed::{RoTxn, RwTxn};

use super::{Db, Log, TABLES, Table};
use crate::error::{Fault, Result};
use spinetail_protocol::codec::{Decoder, Encode};

/// Set in a log entry's table byte when its key is deleted, and no value follows.
const DELETION: u8 = 0x80;
const RETAINED_REDO_BYTES: usize = 256 << 10;

type Pair<'t> = (&'t [u8], &'t [u8]);
type Bounds<'k> = (Bound<&'k [u8]>, Bound<&'k [u8]>);

/// A consistent state of the tables.
#[derive(Clone, Copy)]
pub(crate) struct View<'t> {
    db: &'t Db,
    txn: &'t RoTxn<'t>,
}

impl<'t> View<'t> {
    pub(super) fn new(db: &'t Db, txn: &'t RoTxn<'t>) -> Self {
        Self { db, txn }
    }

    pub(crate) fn get(self, table: Table, key: &[u8]) -> Result<Option<&'t [u8]>> {
        Ok(self.db.table(table).get(self.txn, key)?)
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

    pub(crate) fn within(
        self,
        table: Table,
        span: &Range<Vec<u8>>,
    ) -> Result<Box<dyn Iterator<Item = heed::Result<Pair<'t>>> + 't>> {
        self.range(table, (Bound::Included(&span.start), Bound::Excluded(&span.end)), false)
    }

    pub(crate) fn range(
        self,
        table: Table,
        bounds: Bounds,
        reverse: bool,
    ) -> Result<Box<dyn Iterator<Item = heed::Result<Pair<'t>>> + 't>> {
        let table = self.db.table(table);
        Ok(if reverse {
            Box::new(table.rev_range(self.txn, &bounds)?)
        } else {
            Box::new(table.range(self.txn, &bounds)?)
        })
    }
}

/// Everything since the last checkpoint. Dropping it loses only what has not been synced.
pub(crate) struct Txn<'d> {
    db: &'d Db,
    log: &'d mut Log,
    txn: RwTxn<'d>,
    /// The changes that are not in the log yet.
    redo: Vec<u8>,
    /// By table, the changes that may each have dirtied a page of their own.
    scattered: [usize; TABLES.len()],
}

impl<'d> Txn<'d> {
    /// Starts from the last checkpoint, and applies what the log has on top of it.
    pub(crate) fn resume(db: &'d Db, log: &'d mut Log) -> Result<Self> {
        let mut txn = db.env.write_txn()?;
        log.replay(Db::epoch(View::new(db, &txn))?, |payload| redo(db, &mut txn, payload))?;
        Ok(Self { db, log, txn, redo: Vec::new(), scattered: [0; TABLES.len()] })
    }

    /// Reads the whole log, to tell rot from a torn tail.
    pub(crate) fn check_log(&self) -> Result<()> {
        self.log.check_tail()
    }

    pub(crate) fn view(&self) -> View<'_> {
        View::new(self.db, &self.txn)
    }

    pub(crate) fn put(&mut self, table: Table, key: &[u8], value: &[u8]) -> Result<()> {
        self.scattered[table as usize] += 1;
        self.append(table, key, value)
    }

    /// A put beside a key that this transaction has put, or is about to account for.
    pub(crate) fn append(&mut self, table: Table, key: &[u8], value: &[u8]) -> Result<()> {
        self.redo.push(table as u8);
        self.redo.counted(key);
        self.redo.counted(value);
        Ok(self.db.table(table).put(&mut self.txn, key, value)?)
    }

    pub(crate) fn delete(&mut self, table: Table, key: &[u8]) -> Result<()> {
        self.scattered[table as usize] += 1;
        self.redo.push(table as u8 | DELETION);
        self.redo.counted(key);
        self.db.table(table).delete(&mut self.txn, key)?;
        Ok(())
    }

    /// Whether a checkpoint would have anything to do.
    pub(crate) fn is_dirty(&self) -> bool {
        !self.log.is_empty() || self.has_unsynced()
    }

    pub(crate) fn has_unsynced(&self) -> bool {
        !self.redo.is_empty()
    }

    /// An estimate of the pages that are held in memory: LMDB does not tell.
    pub(crate) fn dirty_pages(&self) -> Result<usize> {
        let mut pages = 0;
        for ((table, _), changes) in TABLES.into_iter().zip(self.scattered) {
            if changes > 0 {
                pages += changes.min(self.db.table(table).stat(&self.txn)?.leaf_pages);
            }
        }
        Ok(pages)
    }

    /// Whether the log can take the unsynced changes and `more_bytes`.
    pub(crate) fn log_has_room(&self, more_bytes: usize) -> bool {
        self.redo.len() + more_bytes == 0 || self.log.has_room(self.redo.len() + more_bytes)
    }

    /// Makes the changes so far durable in the log, which must have room.
    pub(crate) fn sync(&mut self) -> Result<()> {
        if !self.redo.is_empty() {
            self.log.append(&self.redo)?;
            self.redo.clear();
            self.redo.shrink_to(RETAINED_REDO_BYTES);
        }
        Ok(())
    }

    /// Makes the changes so far durable in LMDB, and visible to [`Db::read`].
    pub(crate) fn checkpoint(self) -> Result<()> {
        self.db.commit(self.txn)
    }
}

fn redo(db: &Db, txn: &mut RwTxn, payload: &[u8]) -> Result<()> {
    logged_changes(payload, |table, key, value| match value {
        Some(value) => Ok(db.table(table).put(txn, key, value)?),
        None => Ok(db.table(table).delete(txn, key).map(drop)?),
    })
}

/// Gives `apply` each key in a frame of the log, with its value unless it is deleted.
pub(super) fn logged_changes(
    payload: &[u8],
    mut apply: impl FnMut(Table, &[u8], Option<&[u8]>) -> Result<()>,
) -> Result<()> {
    let mut entries = Decoder(payload);
    while !entries.is_empty() {
        let ([tag], key) = (entries.array()?, entries.counted()?);
        let &(table, _) = TABLES.get(usize::from(tag & !DELETION)).ok_or(Fault::Damaged)?;
        apply(table, key, (tag & DELETION == 0).then(|| entries.counted()).transpose()?)?;
    }
    Ok(())
}
