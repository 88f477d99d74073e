//! Changing a listing's rows, so that its feed, hashes, totals and timers stay in step.

use std::time::Duration;

use spinetail_protocol::codec::{Decoder, Encode};
use spinetail_protocol::{Deadline, PolicyIndex, Timestamp};

use crate::db::{Table, Txn};
use crate::edit::batch::Editor;
use crate::error::{MAX_NAME_BYTES, Rejection, Result};
use crate::record::feed::{FeedEntry, FeedRow, find_record};
use crate::record::listing::Listing;
use crate::record::row::{ContainerRow, Contribution, CountedRow, KEY_POLICY, Row};
use crate::record::totals::Totals;

pub(crate) fn check_name(name: &str) -> Result<(), Rejection> {
    if name.len() > MAX_NAME_BYTES { Err(Rejection::NameTooLong) } else { Ok(()) }
}

/// A row as it lies in a table.
struct Stored<R> {
    table: Table,
    sequence: u64,
    row: R,
}

impl Editor<'_, '_> {
    pub(crate) fn merge_entry(&mut self, FeedEntry { name, row, .. }: FeedEntry) -> Result<()> {
        match row {
            FeedRow::Object(policy, row) => self.merge_row(policy, &name, row.coarsened()),
            FeedRow::Container(row, None) => {
                // A stock peer's echo of our own row is no new count.
                let known = self.row::<CountedRow>(KEY_POLICY, &name)?;
                if known.is_some_and(|known| known.row == row) {
                    return Ok(());
                }
                self.merge_report(&name, row)
            }
            FeedRow::Container(row, Some(counted_at)) => {
                self.merge_row(KEY_POLICY, &name, CountedRow { row, counted_at })
            }
        }
    }

    /// Merges a row whose counts carry no time. They stand, whatever the clocks say.
    pub(crate) fn merge_report(&mut self, name: &str, row: ContainerRow) -> Result<()> {
        let known = self.row::<CountedRow>(KEY_POLICY, name)?;
        let after_known = known.map(|known| known.counted_at.plus(Duration::from_micros(10)));
        let counted_at = self.now.max(after_known.unwrap_or_default());
        self.merge_row(KEY_POLICY, name, CountedRow { row, counted_at })
    }
}

impl Editor<'_, '_> {
    /// Records a DELETE of the listing itself. Whether that deletes it is for its times to say.
    pub(crate) fn record_deletion(&mut self, time: Timestamp) {
        if self.listing.deleted_at < time {
            self.listing.deleted_at = time;
            self.listing.status_changed_at = time;
        }
    }

    /// Merges `update` into the row of that name. One that brings nothing new writes nothing,
    /// unless [`Row::must_answer`].
    pub(crate) fn merge_row<R: Row>(
        &mut self,
        policy: PolicyIndex,
        name: &str,
        update: R,
    ) -> Result<()> {
        let key = self.row_key(policy, name);
        let stored = self.find_row::<R>(&key)?;
        let must_answer = stored.as_ref().is_some_and(|stored| stored.row.must_answer(&update));
        let row = match &stored {
            Some(stored) => stored.row.merged(update),
            None => update,
        };
        let contribution = row.contribution(name, policy);
        let table = if contribution.deleted_at.is_some() { Table::HiddenRows } else { Table::Rows };
        if let Some(stored) = stored {
            if stored.row == row && !must_answer {
                return Ok(());
            } else if stored.table != table {
                self.txn.delete(stored.table, &key)?;
            }
            self.remove_from_feed(
                stored.table,
                stored.sequence,
                &stored.row.contribution(name, policy),
            )?;
        }
        let mut record = Vec::with_capacity(96);
        record.number(self.add_to_feed(table, &key, &contribution)?);
        row.encode(&mut record);
        self.txn.put(table, &key, &record)
    }

    /// Leaves no tombstone.
    pub(crate) fn remove_row<R: Row>(&mut self, policy: PolicyIndex, name: &str) -> Result<()> {
        let key = self.row_key(policy, name);
        let Some(stored) = self.find_row::<R>(&key)? else { return Ok(()) };
        self.txn.delete(stored.table, &key)?;
        self.remove_from_feed(stored.table, stored.sequence, &stored.row.contribution(name, policy))
    }

    pub(crate) fn row<R: Row>(&self, policy: PolicyIndex, name: &str) -> Result<Option<R>> {
        Ok(self.find_row(&self.row_key(policy, name))?.map(|stored| stored.row))
    }

    fn row_key(&self, policy: PolicyIndex, name: &str) -> Vec<u8> {
        let mut key = self.listing.key_prefix(policy, name.len());
        key.extend_from_slice(name.as_bytes());
        key
    }

    fn find_row<R: Row>(&self, key: &[u8]) -> Result<Option<Stored<R>>> {
        let Some((table, record)) = find_record(self.txn.view(), key)? else { return Ok(None) };
        let record = &mut Decoder(record);
        Ok(Some(Stored { table, sequence: record.number()?, row: R::decode(record)? }))
    }

    /// Accounts for a new version of a row, and returns its place in the feed.
    ///
    /// Places follow the clock. A device that is restored from a backup therefore never gives a
    /// new row a place that its peers believe they have seen.
    fn add_to_feed(&mut self, table: Table, row_key: &[u8], row: &Contribution) -> Result<u64> {
        let sequence = self.now.ticks().max(self.listing.last_sequence + 1);
        self.listing.last_sequence = sequence;
        self.txn.append(Table::Feed, &self.listing.feed_key(sequence), row_key)?;
        if let Some((timers, key)) = self.listing.timer(table, sequence, row) {
            self.txn.put(timers, &key, &[])?;
        }
        self.listing.toggle_in_hashes(row);
        self.count(row.policy, row.deadline, row.totals)?;
        Ok(sequence)
    }

    /// Undoes [`Self::add_to_feed`].
    pub(crate) fn remove_from_feed(
        &mut self,
        table: Table,
        sequence: u64,
        row: &Contribution,
    ) -> Result<()> {
        self.listing.unlink(self.txn, table, sequence, row)?;
        self.listing.toggle_in_hashes(row);
        self.count(row.policy, row.deadline, row.totals.negated())
    }
}

impl Editor<'_, '_> {
    /// Adds `change` to the totals, for as long as `deadline` has not passed.
    pub(crate) fn count(
        &mut self,
        policy: PolicyIndex,
        deadline: Option<Deadline>,
        change: Totals,
    ) -> Result<()> {
        self.listing.count(policy, deadline, change);
        let Some(deadline) = deadline else { return Ok(()) };

        let key = self.listing.deadline_key(policy, deadline.secs());
        let mut sum = change;
        if let Some(record) = self.txn.view().get(Table::DeadlineTotals, &key)? {
            sum.add(Totals::decode(&mut Decoder(record))?);
        }
        if sum.objects == 0 {
            return self.txn.delete(Table::DeadlineTotals, &key);
        }
        let mut record = Vec::new();
        sum.encode(&mut record);
        self.txn.put(Table::DeadlineTotals, &key, &record)
    }
}

impl Listing {
    /// Removes the entries that point to a row.
    pub(crate) fn unlink(
        &self,
        txn: &mut Txn,
        table: Table,
        sequence: u64,
        row: &Contribution,
    ) -> Result<()> {
        if let Some((timers, key)) = self.timer(table, sequence, row) {
            txn.delete(timers, &key)?;
        }
        txn.delete(Table::Feed, &self.feed_key(sequence))
    }
}
