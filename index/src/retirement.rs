//! Retiring a container: its rows stay where they lie, as a remove-only instance that no request
//! for the name reaches, and the name gets an empty listing.
//!
//! Rows that arrive later are sorted between the two by [`Listing::disowns`].

use spinetail_protocol::call::{Remnant, State};
use spinetail_protocol::listing::Query;
use spinetail_protocol::{PolicyIndex, Timestamp};

use crate::Index;
use crate::db::Table;
use crate::edit::{Batch, Editor, check_name};
use crate::error::{Fault, IndexError, Rejection, Result};
use crate::feed::FeedEntry;
use crate::listing::{Address, Listing, NewListing, RETIRED, Slot, Summary};
use crate::metadata::Metadata;
use crate::replica::ReplicaState;
use crate::row::ObjectRow;
use crate::scan::{Entry, scan};
use spinetail_protocol::codec::Decoder;

pub(crate) const REMNANTS_PER_PAGE: usize = 256;

type Rows = Vec<(PolicyIndex, String, ObjectRow)>;

impl Listing {
    pub(crate) fn has_successor(&self) -> bool {
        self.put_at > self.instance
    }

    /// Whether `row` belongs to the instance that was retired before this one.
    ///
    /// A later tombstone stays here even without a successor, which this replica may have missed.
    fn disowns(&self, row: &ObjectRow) -> bool {
        !self.instance.is_zero()
            && (row.data_at <= self.instance || !(self.has_successor() || row.is_deleted))
    }

    fn another(&self) -> NewListing {
        let (account, container) = (self.account.clone(), self.container.clone());
        NewListing { account, container, put_at: self.put_at, policy: self.policy }
    }

    pub(crate) fn remnant(&self, cursor: String, at: Timestamp) -> Remnant {
        Remnant {
            cursor,
            partition: self.address.partition,
            account: self.account.clone(),
            container: self.container.clone(),
            at,
            rows: self.listed_rows(),
            bytes: self.standing().bytes,
            reaping_has_begun: false,
        }
    }
}

/// For a replica that took a PUT or POST after a retirement that it had not heard of. It still has
/// the old policy, which must lose to that of a replica that made the successor.
fn changed_at(put_at: Timestamp, retired_at: Timestamp) -> Timestamp {
    retired_at.max(put_at.plus_offset(1))
}

impl ReplicaState {
    /// What is left of a peer's state once the name is retired at `instance`.
    pub(crate) fn after_retirement(mut self, instance: Timestamp) -> Self {
        if self.instance < instance {
            self.metadata.retain(|_, (_, time)| *time > instance);
            self.deleted_at = self.deleted_at.max(instance);
            if self.created_at <= instance {
                (self.created_at, self.status_changed_at) =
                    (instance, changed_at(self.put_at, instance));
            }
            self.policy = self.policy.filter(|_| self.put_at > instance);
            self.instance = instance;
        }
        self
    }
}

impl Batch<'_, '_> {
    /// Takes constant time, and does nothing if the name has been retired since.
    pub(crate) fn retire(&mut self, address: Address, at: Timestamp, now: Timestamp) -> Result<()> {
        let mut editor = self.edit(address, None, now)?;
        let old = editor.listing.clone();
        if at <= old.instance {
            return Ok(());
        } else if old.created_at > at && old.put_at > at {
            // This replica has only ever been the successor.
            (editor.listing.instance, editor.listing.deleted_at) = (at, old.deleted_at.max(at));
            return Ok(());
        }
        let metadata = Metadata::load(editor.txn.view(), old.number)?.since(at);
        editor.save_metadata(&Metadata::default())?;
        let retired = Slot { address, retired_at: at };
        // Even an empty instance leads the collector to what a purge takes along.
        if old.is_empty() && at.offset() > 0 {
            self.discard(address)?;
        } else if self.edit_if_present(retired, now)?.is_none() {
            self.move_to(address.into(), retired)?;
        } else {
            // A peer's rows came first. This rare case alone takes time by the row.
            self.pour(address, retired, now)?;
        }
        let mut editor = self.edit(address, Some(old.another()), now)?;
        let listing = &mut *editor.listing;
        (listing.instance, listing.created_at) = (at, at);
        listing.deleted_at = old.deleted_at.max(at);
        listing.status_changed_at = changed_at(old.put_at, at);
        editor.save_metadata(&metadata)
    }

    fn pour(&mut self, address: Address, retired: Slot, now: Timestamp) -> Result<()> {
        let mut after = 0;
        loop {
            let editor = self.edit(address, None, now)?;
            let page = editor.listing.feed_page(editor.txn.view(), after, usize::MAX)?;
            let Some(last) = page.last() else { return self.discard(address) };
            after = last.sequence;
            let mut editor = self.edit(retired, None, now)?;
            page.into_iter().try_for_each(|entry| editor.merge_entry(entry))?;
        }
    }

    /// Merges each row into the instance that owns it.
    pub(crate) fn merge_objects(
        &mut self,
        address: Address,
        new: Option<NewListing>,
        rows: impl IntoIterator<Item = (PolicyIndex, String, ObjectRow)>,
        now: Timestamp,
    ) -> Result<()> {
        let (mut editor, mut disowned) = (self.edit(address, new, now)?, Vec::new());
        for (policy, name, row) in rows {
            if editor.listing.disowns(&row) {
                // A server that has only the retired data takes a POST too, and replication then
                // gives its metadata to the successor's upload. So must the row.
                if (row.data_at..row.meta_at).contains(&editor.listing.instance) {
                    let post = ObjectRow { is_deleted: true, size: 0, ..row.clone() };
                    editor.merge_row(policy, &name, post.coarsened())?;
                }
                disowned.push((policy, name, row));
            } else {
                editor.merge_row(policy, &name, row.coarsened())?;
            }
        }
        if disowned.is_empty() {
            return Ok(());
        }
        let (retired_at, new) = (editor.listing.instance, editor.listing.another());
        self.merge_retired(Slot { address, retired_at }, new, disowned, now)
    }

    /// Tombstones alone bring no instance back.
    fn merge_retired(
        &mut self,
        slot: Slot,
        new: NewListing,
        rows: Rows,
        now: Timestamp,
    ) -> Result<()> {
        let is_needed = rows.iter().any(|(_, _, row)| !row.is_deleted);
        if !is_needed && self.edit_if_present(slot, now)?.is_none() {
            return Ok(());
        }
        let mut editor = self.edit(slot, Some(new), now)?;
        rows.into_iter()
            .try_for_each(|(policy, name, row)| editor.merge_row(policy, &name, row.coarsened()))
    }
}

impl Editor<'_, '_> {
    /// Applies the collector's tombstones to rows that a replica listed before it knew better.
    fn strike(&mut self, rows: &Rows) -> Result<()> {
        for (policy, name, tombstone) in rows.iter().filter(|(_, _, row)| row.is_deleted) {
            let listed = self.row::<ObjectRow>(*policy, name)?;
            if listed.is_some_and(|listed| listed.data_at < tombstone.data_at) {
                self.merge_row(*policy, name, tombstone.clone())?;
            }
        }
        Ok(())
    }
}

/// The instance of a container that was retired at one time.
#[derive(Clone, Copy)]
pub struct Retired<'a> {
    index: &'a Index,
    slot: Slot,
}

impl Index {
    /// Retires the container, creating a record of that from `new` if it is missing.
    pub async fn retire(
        &self,
        address: Address,
        new: NewListing,
        at: Timestamp,
        now: Timestamp,
    ) -> Result<State, IndexError> {
        self.write(1, move |batch| {
            batch.edit(address, Some(NewListing { put_at: Timestamp::ZERO, ..new }), now)?;
            batch.retire(address, at, now)?;
            batch.edit(address, None, now)?.state()
        })
        .await
    }

    /// It need not exist. `None` for a time of zero, which stands for no retirement.
    pub fn retired(&self, address: Address, at: Timestamp) -> Option<Retired<'_>> {
        (!at.is_zero()).then_some(Retired { index: self, slot: Slot { address, retired_at: at } })
    }

    /// The next few retired instances. Empty after the last.
    pub async fn retired_instances(
        &self,
        after: &str,
        now: Timestamp,
    ) -> Result<Vec<Remnant>, IndexError> {
        let span = span_after(RETIRED, after);
        self.write(1, move |batch| {
            let view = batch.view();
            let remnant = |key: Vec<u8>| {
                let number = Decoder(view.require(Table::Addresses, &key)?).ordered()?;
                // One that this batch has made is stored only at the batch's end.
                let Some(mut listing) = Listing::load_if_stored(view, number)? else {
                    return Ok(None);
                };
                listing.settle(view, now)?;
                let remnant = listing.remnant(cursor(&key), listing.retired_at);
                Ok::<_, Fault>(Some(remnant).filter(|remnant| !remnant.at.is_zero()))
            };
            let keys = view.keys(Table::Addresses, &span, REMNANTS_PER_PAGE)?;
            keys.into_iter().filter_map(|key| remnant(key).transpose()).collect()
        })
        .await
    }
}

/// A key as text that sorts alike, without the byte that tells its kind.
pub(crate) fn cursor(key: &[u8]) -> String {
    key[1..].iter().map(|byte| format!("{byte:02x}")).collect()
}

/// The keys of `kind` that follow a [`cursor`]. What is no cursor stands for the start.
pub(crate) fn span_after(kind: u8, cursor: &str) -> std::ops::Range<Vec<u8>> {
    let byte = |pair: &[u8]| u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok();
    let bytes: Option<Vec<u8>> = cursor.as_bytes().chunks(2).take(64).map(byte).collect();
    [&[kind][..], &bytes.unwrap_or_default(), &[0]].concat()..vec![kind + 1]
}

impl Retired<'_> {
    /// As [`Index::list_objects`]. Each row bears its data's time, since a later POST may have been
    /// meant for a successor's upload.
    pub async fn list<P: Send + 'static>(
        self,
        policy: Option<PolicyIndex>,
        query: Query,
        now: Timestamp,
        mut page: P,
        visit: impl Fn(&mut P, Entry<ObjectRow<&str>>) + Send + 'static,
    ) -> Result<Option<(Summary, P)>, IndexError> {
        let slot = self.slot;
        let list = move |batch: &mut Batch| {
            let Some(editor) = batch.edit_if_present(slot, now)? else { return Ok(None) };
            let (view, listing) = (editor.txn.view(), &*editor.listing);
            scan(
                view,
                (listing, policy.unwrap_or(listing.policy)),
                &query,
                |record| {
                    let row = ObjectRow::read(record)?;
                    Ok(Some(ObjectRow { meta_at: row.data_at, ..row }))
                },
                |entry| visit(&mut page, entry),
            )?;
            Ok(Some((Summary { is_deleted: false, ..listing.summary(view)? }, page)))
        };
        self.index.write(1, list).await
    }

    /// Takes the collector's tombstones, or the rows of a device that is no primary.
    pub async fn merge(
        self,
        new: NewListing,
        rows: Rows,
        now: Timestamp,
    ) -> Result<(), IndexError> {
        let slot = self.slot;
        self.index
            .write(rows.len(), move |batch| {
                rows.iter().try_for_each(|(_, name, _)| check_name(name))?;
                if let Some(mut in_use) = batch.edit_if_present(slot.address, now)? {
                    in_use.strike(&rows)?;
                }
                batch.merge_retired(slot, new, rows, now)
            })
            .await
    }

    /// Gives rows to the successor. It is [`Rejection::Superseded`] while this replica knows of none.
    pub async fn bequeath(
        self,
        policy: PolicyIndex,
        names: Vec<String>,
        now: Timestamp,
    ) -> Result<(), IndexError> {
        let slot = self.slot;
        self.index
            .write(names.len(), move |batch| {
                for name in names {
                    check_name(&name)?;
                    let Some(editor) = batch.edit_if_present(slot, now)? else { break };
                    let row = editor.row::<ObjectRow>(policy, &name)?;
                    let Some(row) = row.filter(|row| !row.is_deleted) else { continue };
                    if batch.edit(slot.address, None, now)?.listing.disowns(&row) {
                        return Err(Rejection::Superseded.into());
                    }
                    let struck = ObjectRow::tombstone(row.data_at.plus_offset(1));
                    batch.edit(slot.address, None, now)?.merge_row(policy, &name, row)?;
                    batch.edit(slot, None, now)?.merge_row(policy, &name, struck)?;
                }
                Ok(())
            })
            .await
    }

    /// The next rows in the order of their arrival.
    pub async fn feed(
        self,
        after: u64,
        max_rows: usize,
        now: Timestamp,
    ) -> Result<Vec<FeedEntry>, IndexError> {
        let slot = self.slot;
        self.index
            .write(1, move |batch| {
                let editor = batch.edit(slot, None, now)?;
                editor.listing.feed_page(editor.txn.view(), after, max_rows)
            })
            .await
    }

    /// Removes the instance with its sync state, unless it has a row after `safe_up_to` in its feed
    /// and is not empty.
    pub async fn discard(self, safe_up_to: u64, now: Timestamp) -> Result<(), IndexError> {
        let slot = self.slot;
        self.index
            .write(1, move |batch| {
                let listing = batch.edit(slot, None, now)?.listing;
                if listing.is_empty() || listing.last_sequence <= safe_up_to {
                    batch.discard(slot)
                } else {
                    Err(Rejection::NotEmpty.into())
                }
            })
            .await
    }
}
