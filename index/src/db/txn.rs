//! Changing the tables, so that every change reaches the redo log and the overlay.
//!
//! Rows are *deferred*: they go from the overlay to LMDB only for a checkpoint. Put at once, each
//! row of a large listing would dirty a page of its own. Many more rows than pages fit in memory,
//! and when they go to LMDB in order, neighbours share a page's write.

use std::ops::RangeInclusive;

use spinetail_lmdb::WriteTxn;

use super::env::{Db, epoch};
use super::log::Log;
use super::overlay::{Overlay, weight};
use super::schema::{FORMAT_VERSION, TABLES, Table, VERSION_KEY};
use super::view::{Lacks, View};
use crate::error::{Fault, Result};
use spinetail_protocol::codec::{Decoder, Encode};

/// Set in a log entry's table byte when its key is deleted, and no value follows.
const DELETION: u8 = 0x80;
const RETAINED_REDO_BYTES: usize = 256 << 10;

/// For estimates. It is the page size of most hosts.
const PAGE_BYTES: usize = 4096;
/// LMDB writes out early what a transaction dirties beyond this.
const MAX_HELD_PAGES: usize = 65_536;

/// A checkpoint is due when about this many pages are dirty,
const MAX_DIRTY_PAGES: usize = 32_768;
/// or when the overlay takes this much memory,
const MAX_OVERLAY_BYTES: usize = 128 << 20;
/// or when the deferred rows take this much memory: the more, the more room the device has.
const DEFERRED_BYTES: RangeInclusive<u64> = 4 << 20..=64 << 20;
/// At worst each deferred row costs a new page, which is some 40 times its size.
const FREE_PER_DEFERRED_BYTE: u64 = 64;
/// The last of a device's space is for checkpoints and tombstones.
const MIN_FREE_TO_GROW_LOG: u64 = 2 << 30;
/// A migration copies pages and splits them, and waits while the device has less room than this.
const MIN_FREE_TO_MIGRATE: u64 = 128 << 20;
/// This bounds the pages that a migration dirties.
const MAX_CHECKSUMS_PER_CHECKPOINT: usize = 256 << 10;

/// A step towards a checkpoint stores this many times the bytes of the batch before it, so that
/// it gains on any load,
const STEP_RATIO: usize = 16;
/// and at least this many.
const MIN_STEP_BYTES: usize = 128 << 10;

/// Everything since the last checkpoint. Dropping it loses only what has not been synced.
pub(crate) struct Txn<'d> {
    db: &'d Db,
    log: &'d mut Log,
    txn: WriteTxn<'d>,
    overlay: Overlay,
    /// The steps towards a checkpoint have stored the deferred rows up to this key.
    stored_until: Vec<u8>,
    /// What the last sync logged, until a step towards a checkpoint has answered it.
    batch_bytes: usize,
    /// Whether a checkpoint's work has taken more than one step.
    has_stepped: bool,
    /// About how many values it has given a checksum. The log knows nothing of that.
    added_checksums: usize,
    /// The changes that are not in the log yet.
    redo: Vec<u8>,
    /// By table, the changes that may each have dirtied a page of their own.
    scattered: [usize; TABLES.len()],
}

impl<'d> Txn<'d> {
    /// Starts from the last checkpoint, and applies what the log has on top of it.
    pub(crate) fn resume(db: &'d Db, log: &'d mut Log) -> Result<Self> {
        let mut txn = db.env.write_txn()?;
        let mut overlay = Overlay::new(epoch(txn.view())?);
        log.replay(overlay.epoch, |payload| {
            logged_changes(payload, |table, key, value| {
                overlay.record(table, key, value);
                match value {
                    Some(_) if is_deferred(db, table, key) => Ok(()),
                    Some(value) => Ok(txn.put(table.into(), key, value)?),
                    None => Ok(txn.delete(table.into(), key)?),
                }
            })
        })?;
        Ok(Self {
            db,
            log,
            txn,
            overlay,
            stored_until: Vec::new(),
            batch_bytes: 0,
            has_stepped: false,
            added_checksums: 0,
            redo: Vec::new(),
            scattered: [0; TABLES.len()],
        })
    }

    /// Reads the whole log, to tell corruption from a torn tail.
    pub(crate) fn check_log(&self) -> Result<()> {
        self.log.check_tail()
    }

    pub(crate) fn view(&self) -> View<'_> {
        View { stored: self.txn.view(), lacks: Lacks::Rows(&self.overlay) }
    }

    /// For [`Db::read_with`]. It must show nothing that a power cut could undo.
    pub(crate) fn overlay(&self) -> Overlay {
        assert!(!self.has_unsynced(), "readers see only what is durable");
        self.overlay.clone()
    }

    /// Call this after any wait: the pages that were verified before may have gone bad.
    pub(crate) fn verify_afresh(&mut self) {
        self.txn.verify_afresh();
    }

    /// Gives checksums to some values of a file of version 1. The next checkpoint stores them.
    /// False if that has to wait for the checkpoint, or for space on the device.
    pub(crate) fn add_checksums(&mut self, max_values: usize) -> Result<bool> {
        if self.added_checksums >= MAX_CHECKSUMS_PER_CHECKPOINT
            || !self.has_free(MIN_FREE_TO_MIGRATE)
        {
            return Ok(false);
        }
        self.added_checksums += max_values;
        self.txn.add_checksums(max_values)?;
        self.txn.put(Table::Meta.into(), VERSION_KEY, &FORMAT_VERSION.to_be_bytes())?;
        Ok(true)
    }

    pub(crate) fn has_uncommitted_checksums(&self) -> bool {
        self.added_checksums > 0
    }

    pub(crate) fn put(&mut self, table: Table, key: &[u8], value: &[u8]) -> Result<()> {
        self.scattered[table as usize] += usize::from(table != Table::Rows);
        self.append(table, key, value)
    }

    /// A put beside a key that this transaction has put, or is about to account for.
    pub(crate) fn append(&mut self, table: Table, key: &[u8], value: &[u8]) -> Result<()> {
        self.redo.push(table as u8);
        self.redo.counted(key);
        self.redo.counted(value);
        self.overlay.record(table, key, Some(value));
        if is_deferred(self.db, table, key) {
            if key > &self.stored_until[..] {
                return Ok(());
            }
            // The steps won't come back to this key.
            self.scattered[table as usize] += 1;
        }
        Ok(self.txn.put(table.into(), key, value)?)
    }

    /// A deletion is never deferred, so that no scan of the writer's has to step over one.
    pub(crate) fn delete(&mut self, table: Table, key: &[u8]) -> Result<()> {
        self.scattered[table as usize] += 1;
        self.redo.push(table as u8 | DELETION);
        self.redo.counted(key);
        self.overlay.record(table, key, None);
        Ok(self.txn.delete(table.into(), key)?)
    }

    /// Whether a checkpoint would have anything to do.
    pub(crate) fn is_dirty(&self) -> bool {
        !self.log.is_empty() || self.has_unsynced() || self.has_uncommitted_checksums()
    }

    pub(crate) fn has_unsynced(&self) -> bool {
        !self.redo.is_empty()
    }

    /// Whether memory or the log call for a checkpoint.
    pub(crate) fn is_large(&self) -> Result<bool> {
        let deferred = self.overlay.table(Table::Rows).bytes() as u64;
        let is_unaffordable = || !self.has_free(deferred * FREE_PER_DEFERRED_BYTE);
        let dirty_pages = self.dirty_pages()?;
        let page_bytes = (dirty_pages + self.deferred_pages()?).min(MAX_HELD_PAGES) * PAGE_BYTES;
        let has_memory = self.db.memory.lock().count(self.overlay.bytes(), page_bytes);
        Ok(!has_memory
            || self.overlay.bytes() >= MAX_OVERLAY_BYTES
            || deferred >= *DEFERRED_BYTES.end()
            || (deferred >= *DEFERRED_BYTES.start() && is_unaffordable())
            || self.log.is_nearly_full()
            || dirty_pages >= MAX_DIRTY_PAGES)
    }

    fn has_free(&self, bytes: u64) -> bool {
        self.db.free_bytes().is_ok_and(|free| free >= bytes)
    }

    /// An estimate of the pages that are held in memory: LMDB does not tell.
    fn dirty_pages(&self) -> Result<usize> {
        let mut pages = 0;
        for (table, changes) in TABLES.into_iter().zip(self.scattered) {
            if changes > 0 {
                pages += changes.min(self.txn.view().leaf_pages(table.into())?);
            }
        }
        Ok(pages)
    }

    /// An estimate of the pages that the deferred rows will dirty, old ones and new ones.
    fn deferred_pages(&self) -> Result<usize> {
        let stored = self.txn.view().leaf_pages(Table::Rows.into())?;
        let rows = self.overlay.table(Table::Rows);
        Ok(rows.put_count().min(stored) + rows.bytes() / PAGE_BYTES)
    }

    /// Whether the log can take the unsynced changes and `more_bytes`.
    pub(crate) fn log_has_room(&self, more_bytes: usize) -> bool {
        self.redo.len() + more_bytes == 0 || self.log.has_room(self.redo.len() + more_bytes)
    }

    /// Makes the changes so far durable in the log, which must have room.
    pub(crate) fn sync(&mut self) -> Result<()> {
        if !self.redo.is_empty() {
            self.log.append(&self.redo)?;
            self.batch_bytes = self.redo.len();
            self.redo.clear();
            self.redo.shrink_to(RETAINED_REDO_BYTES);
            if self.log.is_nearly_full() && self.has_free(MIN_FREE_TO_GROW_LOG) {
                self.log.grow();
            }
        }
        Ok(())
    }

    /// Does a bounded part of a checkpoint's work, and says whether only the commit is left.
    pub(crate) fn prepare_checkpoint(&mut self) -> Result<bool> {
        let step_bytes = MIN_STEP_BYTES.max(std::mem::take(&mut self.batch_bytes) * STEP_RATIO);
        let is_done = self.store_deferred(step_bytes)?;
        if !is_done {
            self.has_stepped = true;
            // LMDB writes out the pages that it can't hold. Unsynced, they would stall the commit.
            self.db.env.sync()?;
        }
        Ok(is_done)
    }

    /// Makes the changes so far durable in LMDB, and visible to [`Db::read`].
    pub(crate) fn checkpoint(mut self) -> Result<()> {
        self.store_deferred(usize::MAX)?;
        self.db.memory.lock().count(0, 0);
        self.db.commit(self.txn)?;
        // LMDB reuses a page only from the second commit after its release. Without this one, the
        // file would grow by two large checkpoints and not by one.
        if self.has_stepped {
            self.db.commit(self.db.env.write_txn()?)?;
        }
        self.log.confirm_sync()
    }

    /// Stores about `max_bytes` of the deferred rows, and says whether that was the last of them.
    fn store_deferred(&mut self, max_bytes: usize) -> Result<bool> {
        let mut bytes = 0;
        for (key, value) in self.overlay.table(Table::Rows).puts_after(&self.stored_until) {
            if bytes >= max_bytes {
                return Ok(false);
            }
            self.txn.put(Table::Rows.into(), key, value)?;
            key.clone_into(&mut self.stored_until);
            bytes += weight(key, value);
        }
        Ok(true)
    }
}

/// A key that LMDB refuses must fail at once, and not in every checkpoint to come.
fn is_deferred(db: &Db, table: Table, key: &[u8]) -> bool {
    table == Table::Rows && (1..=db.env.max_key_bytes()).contains(&key.len())
}

/// Gives `apply` each key in a frame of the log, with its value unless it is deleted.
pub(super) fn logged_changes(
    payload: &[u8],
    mut apply: impl FnMut(Table, &[u8], Option<&[u8]>) -> Result<()>,
) -> Result<()> {
    let mut entries = Decoder(payload);
    while !entries.is_empty() {
        let [tag] = entries.array()?;
        let key = entries.counted()?;
        let &table = TABLES.get(usize::from(tag & !DELETION)).ok_or(Fault::Damaged)?;
        apply(table, key, (tag & DELETION == 0).then(|| entries.counted()).transpose()?)?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rows(view: View) -> Result<Vec<Vec<u8>>> {
        view.keys(Table::Rows, &(vec![0]..vec![0xff]), usize::MAX)
    }

    #[test]
    fn writes_between_the_steps_of_a_checkpoint_are_kept_whether_or_not_it_ends() {
        for is_cut_short in [true, false] {
            let directory = tempfile::tempdir().unwrap();
            let (db, mut log) = Db::open(directory.path()).unwrap();
            let mut txn = Txn::resume(&db, &mut log).unwrap();
            for key in 1..=6 {
                txn.put(Table::Rows, &[key], &[key; MIN_STEP_BYTES]).unwrap();
            }
            txn.sync().unwrap();
            txn.batch_bytes = 0;
            assert_eq!(
                [txn.prepare_checkpoint(), txn.prepare_checkpoint()],
                [Ok(false), Ok(false)]
            );
            // Rows 1 and 2 are in LMDB now, and the others are not.
            txn.put(Table::Rows, &[1], b"new").unwrap();
            txn.delete(Table::Rows, &[2]).unwrap();
            txn.delete(Table::Rows, &[5]).unwrap();
            txn.sync().unwrap();
            let check = |view: View| {
                assert_eq!(rows(view)?, [[1], [3], [4], [6]]);
                assert_eq!(view.require(Table::Rows, &[1])?, b"new");
                Ok(())
            };
            check(txn.view()).unwrap();
            db.read_with(&txn.overlay(), check).unwrap();
            assert_eq!(db.read(rows), Ok(Vec::new()));
            if is_cut_short {
                drop(txn);
                txn = Txn::resume(&db, &mut log).unwrap();
            }
            txn.checkpoint().unwrap();
            db.read(check).unwrap();
        }
    }

    #[test]
    fn a_reader_sees_one_moment_whether_writes_or_a_checkpoint_follow() {
        let directory = tempfile::tempdir().unwrap();
        let (db, mut log) = Db::open(directory.path()).unwrap();
        let state = |view: View| {
            Ok((rows(view)?.concat(), view.get(Table::Feed, &[1])?.map(<[u8]>::to_vec)))
        };
        let mut txn = Txn::resume(&db, &mut log).unwrap();
        txn.put(Table::Rows, &[1], b"").unwrap();
        txn.put(Table::Feed, &[1], b"first").unwrap();
        txn.checkpoint().unwrap();

        let mut txn = Txn::resume(&db, &mut log).unwrap();
        txn.delete(Table::Rows, &[1]).unwrap();
        txn.delete(Table::Feed, &[1]).unwrap();
        txn.put(Table::Rows, &[2], b"").unwrap();
        txn.sync().unwrap();
        let overlay = txn.overlay();
        txn.put(Table::Rows, &[3], b"").unwrap();
        txn.put(Table::Feed, &[1], b"again").unwrap();
        assert_eq!(db.read_with(&overlay, state), Ok((vec![2], None)));
        txn.checkpoint().unwrap();
        assert_eq!(db.read_with(&overlay, state), Ok((vec![2, 3], Some(b"again".to_vec()))));
    }

    #[test]
    fn a_row_that_no_checkpoint_could_store_is_refused_at_once() {
        let directory = tempfile::tempdir().unwrap();
        let (db, mut log) = Db::open(directory.path()).unwrap();
        let key = vec![1; db.env.max_key_bytes() + 1];
        assert!(Txn::resume(&db, &mut log).unwrap().put(Table::Rows, &key, b"").is_err());
    }
}
