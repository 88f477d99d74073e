//! The work queue, by which jobs find the listings that need them without a walk over all.
//!
//! A key is one of the tasks below, the second from which it is due, and the listing's number.

use spinetail_protocol::codec::Encode;
use spinetail_protocol::constraints::Tier;
use xxhash_rust::xxh3::xxh3_64;

use crate::db::{Table, Txn};
use crate::error::{Fault, Result};
use crate::record::listing::Listing;

/// A container that owes its account a report.
pub(crate) const REPORT: u8 = b'r';
/// An account that waits for its end.
pub(crate) const DELETED_ACCOUNT: u8 = b'd';
/// A listing that has changed since other zones were told of it.
pub(crate) const UNANNOUNCED: u8 = b'n';
/// A container that is copied to another cluster. The entry's value is its bookmark.
pub(crate) const SYNCED: u8 = b's';
/// A listing that has lost its address, and whose rows are still to be removed.
pub(crate) const DISCARDED: u8 = b'x';
/// A container that is opted in to sharding, is a shard, or has ranges.
pub(crate) const SHARDING: u8 = b'h';
/// A container, under its [`size_class`] in place of a second.
pub(crate) const LARGE: u8 = b'l';

/// Entries looked at in one operation, which holds up the writer.
pub(crate) const ENTRIES_PER_PAGE: usize = 256;

pub(crate) fn work_key(task: u8, due_secs: u64, number: u64) -> Vec<u8> {
    [&[task][..], &due_secs.to_be_bytes(), &number.to_be_bytes()].concat()
}

/// Changes only when `objects` doubles or halves, so that rows seldom cause a write for it.
pub(crate) fn size_class(objects: u64) -> Option<u64> {
    const MIN_OBJECTS: u64 = 8;
    (objects >= MIN_OBJECTS).then(|| objects.ilog2().into())
}

pub(crate) fn listing_number(work_key: &[u8]) -> Result<u64> {
    Ok(u64::from_be_bytes(*work_key.last_chunk().ok_or(Fault::Damaged)?))
}

impl Listing {
    /// Queues the listing for the second from which it needs a job, if it ever will.
    pub(crate) fn update_work_queue(&mut self, txn: &mut Txn) -> Result<()> {
        let due_secs = match self.address.tier {
            Tier::Account => self.is_deleted().then(|| self.deleted_at.secs()),
            _ if !self.retired_at.is_zero() => None,
            _ if self.owes_report() => Some(0),
            _ => self.next_deadline_secs(txn.view())?,
        };
        self.schedule(txn, due_secs)?;
        self.queue_for_sharder(
            txn,
            self.address.tier == Tier::Container && self.retired_at.is_zero(),
        )
    }

    /// For a listing that is leaving the device.
    pub(crate) fn leave_work_queue(&mut self, txn: &mut Txn) -> Result<()> {
        self.queue_announcement(txn, false)?;
        self.schedule(txn, None)?;
        self.queue_for_sharder(txn, false)
    }

    fn queue_for_sharder(&mut self, txn: &mut Txn, is_container_in_use: bool) -> Result<()> {
        let class = size_class(self.row_totals().objects).filter(|_| is_container_in_use);
        move_entry(txn, LARGE, self.number, self.size_class, class)?;
        self.size_class = class;
        let Some(sharding) = &mut self.sharding else { return Ok(()) };
        let is_queued = is_container_in_use && sharding.needs_sharder();
        let was_queued = std::mem::replace(&mut sharding.is_queued, is_queued);
        move_entry(txn, SHARDING, self.number, was_queued.then_some(0), is_queued.then_some(0))
    }

    fn schedule(&mut self, txn: &mut Txn, due_secs: Option<u64>) -> Result<()> {
        let task = if self.address.tier == Tier::Account { DELETED_ACCOUNT } else { REPORT };
        move_entry(txn, task, self.number, self.due_secs, due_secs)?;
        self.due_secs = due_secs;
        Ok(())
    }
}

/// Moves a listing from one place among the entries of `task` to another. `None` is no entry.
fn move_entry(
    txn: &mut Txn,
    task: u8,
    number: u64,
    from: Option<u64>,
    to: Option<u64>,
) -> Result<()> {
    if from == to {
        return Ok(());
    }
    if let Some(place) = from {
        txn.delete(Table::WorkQueue, &work_key(task, place, number))?;
    }
    to.map_or(Ok(()), |place| txn.put(Table::WorkQueue, &work_key(task, place, number), &[]))
}

impl Listing {
    /// Changes with all that another zone would copy, but for the metadata.
    pub(crate) fn fingerprint(&self) -> u64 {
        let mut bytes = Vec::with_capacity(64);
        [self.instance, self.put_at, self.deleted_at]
            .into_iter()
            .for_each(|it| bytes.timestamp(it));
        bytes.number(self.policy.0);
        bytes.number(if self.address.tier == Tier::Account { 0 } else { self.last_sequence });
        xxh3_64(&bytes)
    }

    /// Without zones nothing is ever announced, so this writes once in a listing's life.
    pub(crate) fn queue_announcement(&mut self, txn: &mut Txn, is_in_use: bool) -> Result<()> {
        let is_unannounced =
            is_in_use && self.announced.is_none_or(|known| known != self.fingerprint());
        match (std::mem::replace(&mut self.is_unannounced, is_unannounced), is_unannounced) {
            (false, true) => txn.put(Table::WorkQueue, &work_key(UNANNOUNCED, 0, self.number), &[]),
            (true, false) => txn.delete(Table::WorkQueue, &work_key(UNANNOUNCED, 0, self.number)),
            _ => Ok(()),
        }
    }
}
