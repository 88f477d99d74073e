//! The writes that share one sync, and the listings that they have opened.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::Range;

use spinetail_protocol::Timestamp;
use spinetail_protocol::codec::Decoder;

use crate::db::{Table, Txn, View};
use crate::error::{Fault, Rejection, Result};
use crate::record::address::{Address, InstanceKey};
use crate::record::listing::{Listing, NewListing};
use crate::record::work_queue::{DISCARDED, ENTRIES_PER_PAGE, listing_number, work_key};

const LAST_NUMBER_KEY: &[u8] = b"last listing number";

/// The writes that share one sync. A listing's record is stored once for all of them.
pub(crate) struct Batch<'b, 'd> {
    pub txn: &'b mut Txn<'d>,
    listings: BTreeMap<InstanceKey, Listing>,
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

    /// Lacks this batch's changes to listing records and to the work queue.
    pub(crate) fn view(&self) -> View<'_> {
        self.txn.view()
    }

    /// A missing listing is created from `new`, and without that is [`Rejection::Missing`].
    pub(crate) fn edit(
        &mut self,
        instance_key: impl Into<InstanceKey>,
        new: Option<NewListing>,
        now: Timestamp,
    ) -> Result<Editor<'_, 'd>> {
        let instance_key = instance_key.into();
        let (listing, is_new) = match self.listings.entry(instance_key) {
            Entry::Occupied(entry) => (entry.into_mut(), false),
            Entry::Vacant(entry) => match Listing::find(self.txn.view(), instance_key)? {
                Some(listing) => (entry.insert(listing), false),
                None => {
                    let new = new.ok_or(Rejection::Missing)?;
                    let number = assign_number(self.txn, instance_key)?;
                    (entry.insert(Listing::new(number, instance_key, new, now)), true)
                }
            },
        };
        listing.settle(self.txn.view(), now)?;
        Ok(Editor { txn: self.txn, listing, is_new, now })
    }

    pub(crate) fn edit_if_present(
        &mut self,
        instance_key: impl Into<InstanceKey>,
        now: Timestamp,
    ) -> Result<Option<Editor<'_, 'd>>> {
        match self.edit(instance_key, None, now) {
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
        let instance_key = match self.listings.values().find(|listing| listing.number == number) {
            Some(listing) => listing.instance_key(),
            None => Listing::load(self.view(), number)?.instance_key(),
        };
        Ok(self
            .edit_if_present(instance_key, now)?
            .filter(|editor| editor.listing.number == number))
    }

    /// Frees the address of a listing that this batch has edited. Its rows are removed later.
    pub(crate) fn discard(&mut self, instance_key: impl Into<InstanceKey>) -> Result<()> {
        let instance_key = instance_key.into();
        let mut listing = self.listings.remove(&instance_key).expect("the caller has edited it");
        self.discarded.push(instance_key.address);
        listing.leave_work_queue(self.txn)?;
        self.txn.put(Table::Listings, &listing.number.to_be_bytes(), &listing.encode())?;
        self.txn.put(Table::WorkQueue, &work_key(DISCARDED, 0, listing.number), &[])?;
        self.txn.delete(Table::Addresses, &instance_key.key())
    }

    /// Moves a listing that this batch has edited, with all that it owns, to a free key.
    pub(crate) fn move_to(&mut self, from: InstanceKey, to: InstanceKey) -> Result<()> {
        let mut listing = self.listings.remove(&from).expect("the caller has edited it");
        listing.retired_at = to.retired_at;
        // A retired instance is not replicated, so it would wait for good.
        listing.sharding.iter_mut().for_each(|sharding| sharding.awaits_rows = false);
        self.txn.delete(Table::Addresses, &from.key())?;
        self.txn.put(Table::Addresses, &to.key(), &listing.number.to_be_bytes())?;
        self.listings.insert(to, listing);
        Ok(())
    }

    /// Stores the listings' records, and names each listing that may have changed.
    pub(crate) fn finish(self, touch: impl FnMut(&Address)) -> Result<()> {
        let mut addresses = self.discarded;
        for (instance_key, mut listing) in self.listings {
            addresses.push(instance_key.address);
            listing.queue_announcement(self.txn, instance_key.retired_at.is_zero())?;
            listing.update_work_queue(self.txn)?;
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

fn assign_number(txn: &mut Txn, instance_key: InstanceKey) -> Result<u64> {
    let last = txn.view().get(Table::Meta, LAST_NUMBER_KEY)?;
    let number = last.map_or(Ok(0), |last| Decoder(last).ordered())? + 1;
    txn.put(Table::Meta, LAST_NUMBER_KEY, &number.to_be_bytes())?;
    txn.put(Table::Addresses, &instance_key.key(), &number.to_be_bytes())?;
    Ok(number)
}

impl Batch<'_, '_> {
    /// What `read` makes of each listing, and its key, on the first page within `span`.
    pub(crate) fn work_page<T>(
        &mut self,
        span: &Range<Vec<u8>>,
        now: Timestamp,
        read: impl Fn(&mut Editor, &[u8]) -> Result<Option<T>>,
    ) -> Result<Vec<T>> {
        let mut page = Vec::new();
        for key in self.view().keys(Table::WorkQueue, span, ENTRIES_PER_PAGE)? {
            if let Some(mut editor) = self.edit_numbered(listing_number(&key)?, now)? {
                page.extend(read(&mut editor, &key)?);
            }
        }
        Ok(page)
    }
}
