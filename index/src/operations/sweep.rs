//! Rows that time has overtaken. An expired row is first *swept* out of the way of listings, which
//! no peer can notice. Once `reclaim_age` has passed it is *reclaimed*, as a deleted row is.
//!
//! Each row that waits for either has a *timer*, so neither searches for its work.
//! A sweep by a clock that was fast is undone once the clock is set back.

use std::ops::Range;

use spinetail_protocol::Timestamp;
use spinetail_protocol::codec::Decoder;
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::shard::ShardState;

use crate::db::{Table, Txn, View};
use crate::edit::batch::{Batch, Editor};
use crate::edit::sync_bookmark::remove_bookmark;
use crate::error::{Fault, IndexError, Result};
use crate::index::Index;
use crate::operations::replica::Cutoffs;
use crate::record::address::tier_prefix;
use crate::record::feed::FeedEntry;
use crate::record::listing::Listing;
use crate::record::row::Contribution;
use crate::record::shard_range::range_span;
use crate::record::work_queue::DISCARDED;

/// Rows in one operation. Requests wait for no more than this.
const STEP: usize = 64;
/// The same for discarded rows, of which a sharded container leaves millions. Each step is synced.
const CLEARING_STEP: usize = 512;
/// In `Meta`: no row with a deadline after this second lies swept.
const SWEPT_UNTIL_KEY: &[u8] = b"swept_until";

impl Editor<'_, '_> {
    /// The key and the record of the row at `sequence` in the feed, which lies in `table`.
    fn read_row(&self, table: Table, sequence: u64) -> Result<(Vec<u8>, Vec<u8>, Contribution)> {
        let view = self.txn.view();
        let key = view.require(Table::Feed, &self.listing.feed_key(sequence))?.to_vec();
        let record = view.require(table, &key)?.to_vec();
        let row = FeedEntry::decode(self.listing.address.tier, &key, &record)?.contribution();
        Ok((key, record, row))
    }

    fn take_row(
        &mut self,
        table: Table,
        sequence: u64,
    ) -> Result<(Vec<u8>, Vec<u8>, Contribution)> {
        let (key, record, row) = self.read_row(table, sequence)?;
        self.txn.delete(table, &key)?;
        Ok((key, record, row))
    }

    fn move_row(&mut self, sequence: u64, from: Table, to: Table) -> Result<()> {
        let (key, record, row) = self.take_row(from, sequence)?;
        let (timers, timer) = self.listing.timer(to, sequence, &row).ok_or(Fault::Damaged)?;
        self.txn.put(to, &key, &record)?;
        self.txn.put(timers, &timer, &[])
    }

    fn sweep_row(&mut self, sequence: u64) -> Result<()> {
        self.move_row(sequence, Table::Rows, Table::HiddenRows)
    }

    /// Leaves a deleted row, and its `timer`, alone.
    fn unsweep_row(&mut self, sequence: u64, timer: &[u8]) -> Result<()> {
        if self.read_row(Table::HiddenRows, sequence)?.2.deleted_at.is_some() {
            return Ok(());
        }
        self.txn.delete(Table::ReclaimableRows, timer)?;
        self.move_row(sequence, Table::HiddenRows, Table::Rows)
    }

    fn reclaim_row(&mut self, sequence: u64) -> Result<()> {
        let (_, _, row) = self.take_row(Table::HiddenRows, sequence)?;
        self.remove_from_feed(Table::HiddenRows, sequence, &row)
    }
}

/// The number of a timer's listing, and its row's place in the feed.
fn owner(timer: &[u8]) -> Result<(u64, u64)> {
    let mut tail = Decoder(timer.last_chunk::<16>().ok_or(Fault::Damaged)?);
    Ok((tail.ordered()?, tail.ordered()?))
}

/// Where the timers of `tier`'s hidden rows of `time` begin.
fn hidden_since(tier: Tier, time: Timestamp) -> Vec<u8> {
    [&[tier_prefix(tier)][..], &time.ticks().to_be_bytes()].concat()
}

fn swept_until(view: View) -> Result<u64> {
    view.get(Table::Meta, SWEPT_UNTIL_KEY)?.map_or(Ok(0), |secs| Ok(Decoder(secs).ordered()?))
}

fn sweep_some(batch: &mut Batch, now: Timestamp) -> Result<usize> {
    let due = vec![0]..(now.secs() + 1).to_be_bytes().to_vec();
    let timers = batch.view().keys(Table::ExpiringRows, &due, STEP)?;
    for timer in &timers {
        let (number, sequence) = owner(timer)?;
        batch.txn.delete(Table::ExpiringRows, timer)?;
        if let Some(mut editor) = batch.edit_numbered(number, now)? {
            editor.sweep_row(sequence)?;
        }
    }
    let swept = timers.len();
    if swept > 0 && swept_until(batch.view())? < now.secs() {
        batch.txn.put(Table::Meta, SWEPT_UNTIL_KEY, &now.secs().to_be_bytes())?;
    }
    Ok(swept)
}

/// Lists again some swept rows whose deadline is after `now`, beginning with the timer `start`.
/// Returns where to go on.
fn unsweep_some(batch: &mut Batch, start: Vec<u8>, now: Timestamp) -> Result<Option<Vec<u8>>> {
    let until = swept_until(batch.view())?;
    if until <= now.secs() {
        return Ok(None);
    }
    let early = start..hidden_since(Tier::Container, Timestamp::from_secs(until + 1));
    let timers = batch.view().keys(Table::ReclaimableRows, &early, STEP)?;
    for timer in &timers {
        let (number, sequence) = owner(timer)?;
        if let Some(mut editor) = batch.edit_numbered(number, now)? {
            editor.unsweep_row(sequence, timer)?;
        }
    }
    if timers.is_empty() {
        batch.txn.put(Table::Meta, SWEPT_UNTIL_KEY, &now.secs().to_be_bytes())?;
    }
    Ok(timers.last().map(|last| [last, &[0][..]].concat()))
}

/// Whether its deleted rows have yet to meet older ones, which would otherwise be listed again. A
/// new shard is still to get its parent's rows, and a parent's replicas meet only in the shards.
fn keeps_tombstones(listing: &Listing) -> bool {
    let sharding = listing.shard_summary();
    sharding.is_cleaving() || sharding.own_state.is_some_and(|state| state < ShardState::Cleaved)
}

/// Reclaims some of the rows whose timers are within `due`. Returns how many, and where to go on.
fn reclaim_some(
    batch: &mut Batch,
    due: &Range<Vec<u8>>,
    now: Timestamp,
) -> Result<(u64, Option<Vec<u8>>)> {
    let timers = batch.view().keys(Table::ReclaimableRows, due, STEP)?;
    let mut reclaimed = 0;
    for timer in &timers {
        let (number, sequence) = owner(timer)?;
        match batch.edit_numbered(number, now)? {
            Some(editor) if keeps_tombstones(editor.listing) => continue,
            Some(mut editor) => editor.reclaim_row(sequence)?,
            None => {}
        }
        batch.txn.delete(Table::ReclaimableRows, timer)?;
        reclaimed += 1;
    }
    Ok((reclaimed, timers.get(STEP - 1).map(|last| [last, &[0][..]].concat())))
}

/// Removes some of what discarded listings have left behind.
fn clear_discarded(txn: &mut Txn) -> Result<usize> {
    let queued = vec![DISCARDED]..vec![DISCARDED + 1];
    let mut cleared = 0;
    while cleared < CLEARING_STEP
        && let Some(entry) = txn.view().keys(Table::WorkQueue, &queued, 1)?.pop()
    {
        let number = *entry.last_chunk().ok_or(Fault::Damaged)?;
        let listing = Listing::load(txn.view(), u64::from_be_bytes(number))?;
        let rows = clear_rows(txn, &listing)?;
        if rows == 0 {
            for table in [Table::Listings, Table::Metadata, Table::SyncPoints] {
                txn.delete(table, &number)?;
            }
            remove_bookmark(txn, listing.number)?;
            txn.delete(Table::WorkQueue, &entry)?;
        }
        cleared += rows.max(1);
    }
    Ok(cleared)
}

fn clear_rows(txn: &mut Txn, listing: &Listing) -> Result<usize> {
    let mut cleared = 0;
    for table in [Table::Rows, Table::HiddenRows, Table::DeadlineTotals] {
        for key in txn.view().keys(table, &listing.key_span(), CLEARING_STEP - cleared)? {
            if table != Table::DeadlineTotals {
                let entry = FeedEntry::decode(
                    listing.address.tier,
                    &key,
                    txn.view().require(table, &key)?,
                )?;
                listing.unlink(txn, table, entry.sequence, &entry.contribution())?;
            }
            txn.delete(table, &key)?;
            cleared += 1;
        }
    }
    for key in
        txn.view().keys(Table::ShardRanges, &range_span(listing.number), CLEARING_STEP - cleared)?
    {
        txn.delete(Table::ShardRanges, &key)?;
        cleared += 1;
    }
    Ok(cleared)
}

impl Index {
    /// Sweeps the rows that have expired by `now`, and counts them.
    pub async fn sweep(&self, now: Timestamp) -> Result<u64, IndexError> {
        let mut next = Some(hidden_since(Tier::Container, Timestamp::from_secs(now.secs() + 1)));
        while let Some(start) = next {
            next = self.write(STEP, move |batch| unsweep_some(batch, start, now)).await?;
        }
        self.in_steps(STEP, move |batch| sweep_some(batch, now)).await
    }

    /// Removes for good the rows of `tier` that were deleted, or swept with a deadline, more than
    /// `reclaim_age` ago, and counts them.
    pub async fn reclaim(&self, tier: Tier, cutoffs: Cutoffs) -> Result<u64, IndexError> {
        let end = hidden_since(tier, cutoffs.tombstones());
        let mut total = 0;
        let mut next = Some(vec![tier_prefix(tier)]);
        while let Some(start) = next {
            let due = start..end.clone();
            let (reclaimed, rest) =
                self.write(STEP, move |batch| reclaim_some(batch, &due, cutoffs.now)).await?;
            total += reclaimed;
            next = rest;
        }
        Ok(total)
    }

    /// Frees the space of listings that were reclaimed or sent home.
    pub async fn clear_discarded(&self) -> Result<(), IndexError> {
        self.in_steps(CLEARING_STEP, |batch| clear_discarded(batch.txn)).await.map(drop)
    }

    /// Repeats `step` until it finds fewer than `rows` to work on.
    async fn in_steps(
        &self,
        rows: usize,
        step: impl Fn(&mut Batch) -> Result<usize> + Clone + Send + 'static,
    ) -> Result<u64, IndexError> {
        let mut total = 0;
        loop {
            let done = self.write(rows, step.clone()).await?;
            total += done as u64;
            if done < rows {
                return Ok(total);
            }
        }
    }
}
