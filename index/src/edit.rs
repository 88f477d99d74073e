//! Changing listings, so that rows, feed, hash, totals and agenda stay in step.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use spinetail_protocol::codec::{Decoder, Encode};
use spinetail_protocol::{PolicyIndex, Timestamp};

use crate::agenda::{DISCARDED, agenda_key};
use crate::db::{Table, Txn, View};
use crate::error::{Fault, Rejection, Result};
use crate::feed::find_record;
use crate::listing::{Address, Listing, NewListing, Slot};
use crate::row::{Footprint, MAX_NAME_BYTES, Row};

const LAST_NUMBER_KEY: &[u8] = b"last listing number";

/// The writes that share one sync. A listing's record is stored once for all of them.
pub(crate) struct Batch<'b, 'd> {
    pub txn: &'b mut Txn<'d>,
    listings: BTreeMap<Slot, Listing>,
    discarded: Vec<Address>,
}

/// One listing, with its totals as of the operation's time.
pub(crate) struct Editor<'b, 'd> {
    pub txn: &'b mut Txn<'d>,
    pub listing: &'b mut Listing,
    /// Whether this operation created it.
    pub is_new: bool,
    pub now: Timestamp,
}

impl<'b, 'd> Batch<'b, 'd> {
    pub(crate) fn new(txn: &'b mut Txn<'d>) -> Self {
        Self { txn, listings: BTreeMap::new(), discarded: Vec::new() }
    }

    /// Lacks this batch's changes to listing records and to the agenda.
    pub(crate) fn view(&self) -> View<'_> {
        self.txn.view()
    }

    /// A missing listing is created from `new`, and without that is [`Rejection::Missing`].
    pub(crate) fn edit(
        &mut self,
        slot: impl Into<Slot>,
        new: Option<NewListing>,
        now: Timestamp,
    ) -> Result<Editor<'_, 'd>> {
        let slot = slot.into();
        let (listing, is_new) = match self.listings.entry(slot) {
            Entry::Occupied(entry) => (entry.into_mut(), false),
            Entry::Vacant(entry) => match Listing::find(self.txn.view(), slot)? {
                Some(listing) => (entry.insert(listing), false),
                None => {
                    let new = new.ok_or(Rejection::Missing)?;
                    let number = assign_number(self.txn, slot)?;
                    (entry.insert(Listing::new(number, slot, new, now)), true)
                }
            },
        };
        listing.settle(self.txn.view(), now)?;
        Ok(Editor { txn: self.txn, listing, is_new, now })
    }

    pub(crate) fn edit_if_present(
        &mut self,
        slot: impl Into<Slot>,
        now: Timestamp,
    ) -> Result<Option<Editor<'_, 'd>>> {
        match self.edit(slot, None, now) {
            Err(Fault::Rejected(Rejection::Missing)) => Ok(None),
            other => other.map(Some),
        }
    }

    /// `None` if that listing has been discarded.
    pub(crate) fn edit_numbered(
        &mut self,
        number: u64,
        now: Timestamp,
    ) -> Result<Option<Editor<'_, 'd>>> {
        let slot = match self.listings.values().find(|listing| listing.number == number) {
            Some(listing) => listing.slot(),
            None => Listing::load(self.view(), number)?.slot(),
        };
        Ok(self.edit_if_present(slot, now)?.filter(|editor| editor.listing.number == number))
    }

    /// Frees the address of a listing that this batch has edited. Its rows are removed later.
    pub(crate) fn discard(&mut self, slot: impl Into<Slot>) -> Result<()> {
        let slot = slot.into();
        let mut listing = self.listings.remove(&slot).expect("the caller has edited it");
        self.discarded.push(slot.address);
        listing.file_news(self.txn, false)?;
        listing.file_under(self.txn, None)?;
        self.txn.put(Table::Listings, &listing.number.to_be_bytes(), &listing.encode())?;
        self.txn.put(Table::Agenda, &agenda_key(DISCARDED, 0, listing.number), &[])?;
        self.txn.delete(Table::Addresses, &slot.key())
    }

    /// Moves a listing that this batch has edited, with all that it owns, to a free slot.
    pub(crate) fn move_to(&mut self, from: Slot, to: Slot) -> Result<()> {
        let mut listing = self.listings.remove(&from).expect("the caller has edited it");
        listing.retired_at = to.retired_at;
        self.txn.delete(Table::Addresses, &from.key())?;
        self.txn.put(Table::Addresses, &to.key(), &listing.number.to_be_bytes())?;
        self.listings.insert(to, listing);
        Ok(())
    }

    /// Stores the listings' records, and names each listing that may have changed.
    pub(crate) fn finish(self, touch: impl FnMut(&Address)) -> Result<()> {
        let mut addresses = self.discarded;
        for (slot, mut listing) in self.listings {
            addresses.push(slot.address);
            listing.file_news(self.txn, slot.retired_at.is_zero())?;
            listing.update_agenda(self.txn)?;
            let key = listing.number.to_be_bytes();
            let record = listing.encode();
            if self.txn.view().get(Table::Listings, &key)? != Some(&record) {
                self.txn.put(Table::Listings, &key, &record)?;
            }
        }
        if self.txn.has_unsynced() {
            addresses.iter().for_each(touch);
        }
        Ok(())
    }
}

fn assign_number(txn: &mut Txn, slot: Slot) -> Result<u64> {
    let last = txn.view().get(Table::Meta, LAST_NUMBER_KEY)?;
    let number = last.map_or(Ok(0), |last| Decoder(last).ordered())? + 1;
    txn.put(Table::Meta, LAST_NUMBER_KEY, &number.to_be_bytes())?;
    txn.put(Table::Addresses, &slot.key(), &number.to_be_bytes())?;
    Ok(number)
}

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
        let footprint = row.footprint(name, policy);
        let table = if footprint.deleted_at.is_some() { Table::HiddenRows } else { Table::Rows };
        if let Some(stored) = stored {
            if stored.row == row && !must_answer {
                return Ok(());
            } else if stored.table != table {
                self.txn.delete(stored.table, &key)?;
            }
            self.withdraw(stored.table, stored.sequence, &stored.row.footprint(name, policy))?;
        }
        let mut record = Vec::with_capacity(96);
        record.number(self.enter(table, &key, &footprint)?);
        row.encode(&mut record);
        self.txn.put(table, &key, &record)
    }

    /// Leaves no tombstone.
    pub(crate) fn remove_row<R: Row>(&mut self, policy: PolicyIndex, name: &str) -> Result<()> {
        let key = self.row_key(policy, name);
        let Some(stored) = self.find_row::<R>(&key)? else { return Ok(()) };
        self.txn.delete(stored.table, &key)?;
        self.withdraw(stored.table, stored.sequence, &stored.row.footprint(name, policy))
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
    fn enter(&mut self, table: Table, row_key: &[u8], row: &Footprint) -> Result<u64> {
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

    /// Undoes [`Self::enter`].
    pub(crate) fn withdraw(&mut self, table: Table, sequence: u64, row: &Footprint) -> Result<()> {
        self.listing.unlink(self.txn, table, sequence, row)?;
        self.listing.toggle_in_hashes(row);
        self.count(row.policy, row.deadline, row.totals.negated())
    }
}

impl Listing {
    pub(crate) fn toggle_in_hashes(&mut self, row: &Footprint) {
        self.rows_hash ^= u128::from_be_bytes(row.digest.0);
        self.details_hash ^= row.details;
    }

    /// Removes the entries that point to a row.
    pub(crate) fn unlink(
        &self,
        txn: &mut Txn,
        table: Table,
        sequence: u64,
        row: &Footprint,
    ) -> Result<()> {
        if let Some((timers, key)) = self.timer(table, sequence, row) {
            txn.delete(timers, &key)?;
        }
        txn.delete(Table::Feed, &self.feed_key(sequence))
    }
}
