//! The operations on an account, by the rules of Swift's account server.

use spinetail_protocol::Timestamp;
use spinetail_protocol::call::Verdict;
use spinetail_protocol::listing::Query;

use crate::edit::batch::{Batch, Editor};
use crate::edit::rows::check_name;
use crate::error::{IndexError, Rejection, Result};
use crate::index::Index;
use crate::record::address::Address;
use crate::record::listing::{Deletion, NewListing, Summary};
use crate::record::metadata::MetadataUpdate;
use crate::record::row::{ContainerRow, KEY_POLICY};
use crate::record::scan::{Entry, scan};

impl Index {
    /// Returns whether that created the account.
    pub async fn put_account(
        &self,
        address: Address,
        new: NewListing,
        metadata: MetadataUpdate,
        now: Timestamp,
    ) -> Result<bool, IndexError> {
        self.write(1, move |batch| {
            let time = new.put_at;
            let mut editor = edit_live(batch, address, Some(new), now)?;
            editor.listing.put_at = editor.listing.put_at.max(time);
            editor.update_metadata(&metadata, time)?;
            Ok(editor.is_new)
        })
        .await
    }

    pub async fn post_account(
        &self,
        address: Address,
        time: Timestamp,
        metadata: MetadataUpdate,
        now: Timestamp,
    ) -> Result<(), IndexError> {
        self.write(1, move |batch| {
            edit_live(batch, address, None, now)?.update_metadata(&metadata, time)
        })
        .await
    }

    /// Marks the account deleted, empty or not. Its rows stay.
    pub async fn delete_account(
        &self,
        address: Address,
        deletion: impl Into<Deletion>,
        now: Timestamp,
    ) -> Result<(), IndexError> {
        let deletion @ Deletion { at: time, .. } = deletion.into();
        self.write(1, move |batch| {
            let mut editor = edit_live(batch, address, None, now)?;
            editor.listing.is_marked_deleted = editor.listing.deleted_at < time;
            editor.listing.note_verdict(deletion, Verdict::Taken);
            editor.record_deletion(time);
            editor.save_former_metadata(time)?;
            editor.clear_metadata(time)
        })
        .await
    }

    /// Merges a container's row into its account. A missing account is created from `new`.
    pub async fn merge_container(
        &self,
        address: Address,
        new: Option<NewListing>,
        (name, row): (String, ContainerRow),
        even_if_deleted: bool,
        now: Timestamp,
    ) -> Result<(), IndexError> {
        self.write(1, move |batch| {
            check_name(&name)?;
            let mut editor = batch.edit(address, new, now)?;
            if editor.listing.is_deleted() && !even_if_deleted {
                return Err(Rejection::Missing.into());
            }
            editor.merge_report(&name, row)
        })
        .await
    }

    /// As [`Self::list_objects`], for an account's containers.
    pub async fn list_containers<P: Send + 'static>(
        &self,
        address: Address,
        query: Query,
        now: Timestamp,
        mut page: P,
        visit: impl Fn(&mut P, Entry<ContainerRow>) + Send + 'static,
    ) -> Result<Option<(Summary, P)>, IndexError> {
        self.scan(address, now, move |view, listing| {
            scan(
                view,
                &listing,
                KEY_POLICY,
                &query,
                |record| ContainerRow::decode(record).map(Some),
                |entry| visit(&mut page, entry),
            )?;
            Ok((listing.summary(view)?, page))
        })
        .await
    }
}

fn edit_live<'b, 'd>(
    batch: &'b mut Batch<'_, 'd>,
    address: Address,
    new: Option<NewListing>,
    now: Timestamp,
) -> Result<Editor<'b, 'd>> {
    let editor = batch.edit(address, new, now)?;
    if editor.listing.is_deleted() { Err(Rejection::AccountDeleted.into()) } else { Ok(editor) }
}
