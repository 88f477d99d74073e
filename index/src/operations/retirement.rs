//! Retiring a container: its rows stay where they lie, as a remove-only instance that no request
//! for the name reaches, and the name gets an empty listing. Its shard ranges stay with the rows.
//!
//! Rows that arrive later are sorted between the two by [`Listing::belongs_to_retired`].

use spinetail_protocol::call::State;
use spinetail_protocol::{PolicyIndex, Timestamp};

use crate::edit::batch::{Batch, Editor};
use crate::edit::shard_ranges::RangeSource;
use crate::error::{IndexError, Result};
use crate::index::Index;
use crate::operations::replica::ReplicaState;
use crate::record::address::{Address, InstanceKey};
use crate::record::feed::{FeedEntry, FeedRow};
use crate::record::listing::{Listing, NewListing};
use crate::record::metadata::Metadata;
use crate::record::row::ObjectRow;

pub(crate) type Rows = Vec<(PolicyIndex, String, ObjectRow)>;

impl Listing {
    pub(crate) fn has_successor(&self) -> bool {
        self.put_at > self.instance
    }

    /// Whether `row` belongs to the instance that was retired before this one.
    ///
    /// A later tombstone stays here even without a successor, which this replica may have missed.
    pub(crate) fn belongs_to_retired(&self, row: &ObjectRow) -> bool {
        !self.instance.is_zero()
            && (row.data_at <= self.instance || !(self.has_successor() || row.is_deleted))
    }

    /// What a successor must know at once of a row that the retired instance holds, since the
    /// collector hands over only rows that are later than the retirement, and still listed.
    fn row_for_successor(&self, row: &ObjectRow) -> Option<ObjectRow> {
        if row.data_at <= self.instance {
            // A server that has only the retired data takes a POST too, and replication then
            // gives its metadata to the successor's upload. So must the row.
            let post = ObjectRow { is_deleted: true, size: 0, ..row.clone() };
            (row.meta_at > self.instance).then_some(post)
        } else if row.is_deleted {
            Some(row.clone())
        } else {
            // Its deadline may pass first, and must then take any older row with it.
            let older = ObjectRow::tombstone(self.instance.plus_offset(1));
            (row.expiry.deadline().is_some() && older.data_at < row.data_at).then_some(ObjectRow {
                meta_at: row.meta_at,
                expiry: row.expiry,
                ..older
            })
        }
    }

    fn as_new_listing(&self) -> NewListing {
        let account = self.account.clone();
        let container = self.container.clone();
        NewListing { account, container, put_at: self.put_at, policy: self.policy }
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
                self.created_at = instance;
                self.status_changed_at = changed_at(self.put_at, instance);
            }
            self.policy = self.policy.filter(|_| self.put_at > instance);
            self.instance = instance;
        }
        self
    }
}

impl Batch<'_, '_> {
    /// Takes time only for rows that came after `at`, and does nothing if the name has been
    /// retired since.
    pub(crate) fn retire(&mut self, address: Address, at: Timestamp, now: Timestamp) -> Result<()> {
        let mut editor = self.edit(address, None, now)?;
        let old = editor.listing.clone();
        if at <= old.instance {
            return Ok(());
        } else if old.created_at > at && old.put_at > at {
            // This replica has only ever been the successor.
            editor.listing.instance = at;
            editor.listing.deleted_at = old.deleted_at.max(at);
            return Ok(());
        }
        let metadata = Metadata::load(editor.txn.view(), old.number)?.since(at);
        editor.save_metadata(&Metadata::default())?;
        let retired = InstanceKey { address, retired_at: at };
        // Even an empty instance leads the collector to what a purge takes along.
        if old.is_empty() && at.offset() > 0 && old.shard_summary().ranges == 0 {
            self.discard(address)?;
        } else if self.edit_if_present(retired, now)?.is_none() {
            self.move_to(address.into(), retired)?;
        } else {
            // A peer's rows came first. This rare case alone takes time by the row.
            self.move_rows(address, retired, now)?;
        }
        let mut editor = self.edit(address, Some(old.as_new_listing()), now)?;
        let listing = &mut *editor.listing;
        listing.instance = at;
        listing.created_at = at;
        listing.deleted_at = old.deleted_at.max(at);
        listing.status_changed_at = changed_at(old.put_at, at);
        editor.save_metadata(&metadata)?;
        self.merge_late_rows(retired, now)
    }

    /// A replica that hears late of a retirement may have taken a successor's rows meanwhile.
    fn merge_late_rows(&mut self, retired: InstanceKey, now: Timestamp) -> Result<()> {
        let mut after = retired.retired_at.ticks();
        while let Some(editor) = self.edit_if_present(retired, now)? {
            let page = editor.listing.feed_page(editor.txn.view(), after, usize::MAX)?;
            let Some(last) = page.last() else { break };
            after = last.sequence;
            let mut editor = self.edit(retired.address, None, now)?;
            for FeedEntry { name, row, .. } in page {
                if let FeedRow::Object(policy, row) = row {
                    editor.merge_into_successor(policy, &name, &row)?;
                }
            }
        }
        Ok(())
    }

    fn move_rows(&mut self, address: Address, retired: InstanceKey, now: Timestamp) -> Result<()> {
        let editor = self.edit(address, None, now)?;
        let ranges = editor.listing.shard_ranges(editor.txn.view())?;
        self.edit(retired, None, now)?.merge_shard_ranges(ranges, RangeSource::Local)?;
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
        let mut editor = self.edit(address, new, now)?;
        let mut retired_rows = Vec::new();
        for (policy, name, row) in rows {
            if editor.listing.belongs_to_retired(&row) {
                editor.merge_into_successor(policy, &name, &row)?;
                retired_rows.push((policy, name, row));
            } else {
                editor.merge_row(policy, &name, row.coarsened())?;
            }
        }
        if retired_rows.is_empty() {
            return Ok(());
        }
        let retired_at = editor.listing.instance;
        let new = editor.listing.as_new_listing();
        self.merge_retired(InstanceKey { address, retired_at }, new, retired_rows, now)
    }

    /// Tombstones alone bring no instance back.
    pub(crate) fn merge_retired(
        &mut self,
        instance_key: InstanceKey,
        new: NewListing,
        rows: Rows,
        now: Timestamp,
    ) -> Result<()> {
        let is_needed = rows.iter().any(|(_, _, row)| !row.is_deleted);
        if !is_needed && self.edit_if_present(instance_key, now)?.is_none() {
            return Ok(());
        }
        let mut editor = self.edit(instance_key, Some(new), now)?;
        rows.into_iter()
            .try_for_each(|(policy, name, row)| editor.merge_row(policy, &name, row.coarsened()))
    }
}

impl Editor<'_, '_> {
    fn merge_into_successor(
        &mut self,
        policy: PolicyIndex,
        name: &str,
        row: &ObjectRow,
    ) -> Result<()> {
        let Some(for_successor) = self.listing.row_for_successor(row) else { return Ok(()) };
        self.merge_row(policy, name, for_successor.coarsened())
    }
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
}
