//! Changing listings, so that rows, feed, hash, totals and agenda stay in step.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use spinetail_protocol::{Deadline, PolicyIndex, Timestamp};

use crate::codec::{Decoder, Encode};
use crate::db::{Table, Txn, View};
use crate::error::{Rejection, Result};
use crate::listing::{Address, Listing, NewListing};
use crate::row::{Footprint, MAX_NAME_BYTES, Row};

const LAST_NUMBER_KEY: &[u8] = b"last listing number";

/// The writes that share one sync. A listing's record is stored once for all of them.
pub(crate) struct Batch<'b, 'd> {
    txn: &'b mut Txn<'d>,
    listings: BTreeMap<Address, Listing>,
}

/// One listing, with its totals as of the operation's time.
pub(crate) struct Editor<'b, 'd> {
    pub txn: &'b mut Txn<'d>,
    pub listing: &'b mut Listing,
    /// Whether this operation created it.
    pub is_new: bool,
}

impl<'b, 'd> Batch<'b, 'd> {
    pub(crate) fn new(txn: &'b mut Txn<'d>) -> Self {
        Self { txn, listings: BTreeMap::new() }
    }

    /// Lacks this batch's changes to listing records and to the agenda.
    pub(crate) fn view(&self) -> View<'_> {
        self.txn.view()
    }

    /// A missing listing is created from `new`, and without that is [`Rejection::Missing`].
    pub(crate) fn edit(
        &mut self,
        address: Address,
        new: Option<NewListing>,
        now: Timestamp,
    ) -> Result<Editor<'_, 'd>> {
        let (listing, is_new) = match self.listings.entry(address) {
            Entry::Occupied(entry) => (entry.into_mut(), false),
            Entry::Vacant(entry) => match Listing::find(self.txn.view(), &address)? {
                Some(listing) => (entry.insert(listing), false),
                None => {
                    let new = new.ok_or(Rejection::Missing)?;
                    let number = assign_number(self.txn, &address)?;
                    (entry.insert(Listing::new(number, address, new, now)), true)
                }
            },
        };
        listing.settle(self.txn.view(), now)?;
        Ok(Editor { txn: self.txn, listing, is_new })
    }

    /// Stores the listings' records, and names each listing that may have changed.
    pub(crate) fn finish(self, mut touch: impl FnMut(&Address)) -> Result<()> {
        for (address, mut listing) in self.listings {
            touch(&address);
            listing.update_agenda(self.txn)?;
            let (key, record) = (listing.number.to_be_bytes(), listing.encode());
            if self.txn.view().get(Table::Listings, &key)? != Some(&record) {
                self.txn.put(Table::Listings, &key, &record)?;
            }
        }
        Ok(())
    }
}

fn assign_number(txn: &mut Txn, address: &Address) -> Result<u64> {
    let last = txn.view().get(Table::Meta, LAST_NUMBER_KEY)?;
    let number = last.map_or(Ok(0), |last| Decoder(last).ordered())? + 1;
    txn.put(Table::Meta, LAST_NUMBER_KEY, &number.to_be_bytes())?;
    txn.put(Table::Addresses, &address.key(), &number.to_be_bytes())?;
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
    pub(crate) fn record_deletion(&mut self, time: Timestamp) -> Result<()> {
        if self.listing.deleted_at < time {
            (self.listing.deleted_at, self.listing.status_changed_at) = (time, time);
        }
        self.clear_metadata(time)
    }

    /// Merges `update` into the row of that name. One that brings nothing new writes nothing.
    pub(crate) fn merge_row<R: Row>(
        &mut self,
        policy: PolicyIndex,
        name: &str,
        update: R,
    ) -> Result<()> {
        let mut key = self.listing.key_prefix(policy, name.len());
        key.extend_from_slice(name.as_bytes());
        let stored = self.find_row::<R>(&key)?;
        let row = match &stored {
            Some(stored) => stored.row.merged(update),
            None => update,
        };
        let footprint = row.footprint(name, policy);
        let table = if footprint.is_deleted { Table::HiddenRows } else { Table::Rows };
        if let Some(stored) = stored {
            if stored.row == row {
                return Ok(());
            } else if stored.table != table {
                self.txn.delete(stored.table, &key)?;
            }
            self.withdraw(stored.sequence, &stored.row.footprint(name, policy))?;
        }
        let mut record = Vec::with_capacity(96);
        record.number(self.enter(&key, &footprint)?);
        row.encode(&mut record);
        self.txn.put(table, &key, &record)
    }

    fn find_row<R: Row>(&self, key: &[u8]) -> Result<Option<Stored<R>>> {
        for table in [Table::Rows, Table::HiddenRows] {
            if let Some(record) = self.txn.view().get(table, key)? {
                let record = &mut Decoder(record);
                return Ok(Some(Stored {
                    table,
                    sequence: record.number()?,
                    row: R::decode(record)?,
                }));
            }
        }
        Ok(None)
    }

    /// Accounts for a new version of a row, and returns its place in the feed.
    fn enter(&mut self, row_key: &[u8], row: &Footprint) -> Result<u64> {
        self.listing.last_sequence += 1;
        let sequence = self.listing.last_sequence;
        self.txn.append(Table::Feed, &self.feed_key(sequence), row_key)?;
        if let Some(deadline) = row.deadline {
            self.txn.put(
                Table::ExpiringRows,
                self.expiring_key(deadline, sequence).as_flattened(),
                &[],
            )?;
        }
        self.listing.rows_hash ^= u128::from_be_bytes(row.digest.0);
        self.count(row.policy, row.deadline, row.totals)?;
        Ok(sequence)
    }

    /// Undoes [`Self::enter`].
    fn withdraw(&mut self, sequence: u64, row: &Footprint) -> Result<()> {
        self.txn.delete(Table::Feed, &self.feed_key(sequence))?;
        if let Some(deadline) = row.deadline {
            self.txn.delete(
                Table::ExpiringRows,
                self.expiring_key(deadline, sequence).as_flattened(),
            )?;
        }
        self.listing.rows_hash ^= u128::from_be_bytes(row.digest.0);
        self.count(row.policy, row.deadline, row.totals.negated())
    }

    fn feed_key(&self, sequence: u64) -> Vec<u8> {
        let mut key = Vec::with_capacity(16);
        key.number(self.listing.number);
        key.extend(sequence.to_be_bytes());
        key
    }

    fn expiring_key(&self, deadline: Deadline, sequence: u64) -> [[u8; 8]; 3] {
        [deadline.secs(), self.listing.number, sequence].map(u64::to_be_bytes)
    }
}
