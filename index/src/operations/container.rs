//! The operations on a container, by the rules of Swift's container server.
//!
//! As there, a request that is rejected halfway keeps its earlier effects: a PUT with too much
//! metadata still creates the container.

use spinetail_protocol::call::Verdict;
use spinetail_protocol::listing::Query;
use spinetail_protocol::{PolicyIndex, Timestamp};

use crate::edit::rows::check_name;
use crate::error::{IndexError, Rejection, Result};
use crate::index::Index;
use crate::record::address::Address;
use crate::record::listing::{Deletion, Listing, NewListing, Summary};
use crate::record::metadata::MetadataUpdate;
use crate::record::row::{ContainerRow, ObjectRow};
use crate::record::scan::{Entry, scan};

#[derive(Clone, Debug)]
pub struct ContainerPut {
    pub listing: NewListing,
    /// Whether the client chose the policy, so that a live container must have it already.
    pub policy_is_explicit: bool,
    pub metadata: MetadataUpdate,
}

impl Index {
    /// Returns whether that created or revived the container, and what to tell its account.
    pub async fn put_container(
        &self,
        address: Address,
        put: ContainerPut,
        now: Timestamp,
    ) -> Result<(bool, ContainerRow), IndexError> {
        self.write(1, move |batch| {
            let NewListing { put_at, policy, .. } = put.listing;
            let mut editor = batch.edit(address, Some(put.listing), now)?;
            let created =
                editor.is_new || put_again(editor.listing, put_at, policy, put.policy_is_explicit)?;
            if created && editor.listing.verdict.is_some() {
                editor.clear_metadata(editor.listing.deleted_at)?;
            }
            editor.update_metadata(&put.metadata, put_at)?;
            Ok((created, editor.listing.account_row()))
        })
        .await
    }

    /// With `counts_as_put`, the container's put time advances too.
    pub async fn post_container(
        &self,
        address: Address,
        time: Timestamp,
        counts_as_put: bool,
        metadata: MetadataUpdate,
        now: Timestamp,
    ) -> Result<(), IndexError> {
        self.write(1, move |batch| {
            let mut editor = batch.edit(address, None, now)?;
            if editor.listing.is_deleted() {
                return Err(Rejection::Missing.into());
            } else if counts_as_put {
                editor.listing.put_at = editor.listing.put_at.max(time);
            }
            editor.update_metadata(&metadata, time)
        })
        .await
    }

    /// Returns whether the container was live until now, and what to tell its account.
    pub async fn delete_container(
        &self,
        address: Address,
        deletion: impl Into<Deletion>,
        now: Timestamp,
    ) -> Result<(bool, ContainerRow), IndexError> {
        let deletion = deletion.into();
        self.write(1, move |batch| {
            let mut editor = batch.edit(address, None, now)?;
            if !editor.listing.is_empty() || editor.listing.shard_summary().awaits_ranges() {
                editor.listing.note_verdict(deletion, Verdict::Refused);
                return Err(Rejection::NotEmpty.into());
            }
            let existed = !editor.listing.put_at.is_zero() && !editor.listing.is_deleted();
            // A DELETE that gets a 404 must not spread to a zone that has made the name again.
            if deletion.is_zoned && !existed && deletion.at != editor.listing.deleted_at {
                return Ok((false, editor.listing.account_row()));
            }
            editor.listing.note_verdict(deletion, Verdict::Taken);
            editor.record_deletion(deletion.at);
            // With zones the metadata goes later, since the other replicas may be refusing this.
            if !deletion.is_zoned {
                editor.clear_metadata(deletion.at)?;
            }
            if !editor.listing.is_deleted() {
                return Err(Rejection::Superseded.into());
            }
            Ok((existed, editor.listing.account_row()))
        })
        .await
    }

    /// Merges rows into a container, even a deleted one. A missing one is created from `new`.
    pub async fn merge_objects(
        &self,
        address: Address,
        new: Option<NewListing>,
        rows: Vec<(PolicyIndex, String, ObjectRow)>,
        now: Timestamp,
    ) -> Result<(), IndexError> {
        self.write(rows.len(), move |batch| {
            rows.iter().try_for_each(|(_, name, _)| check_name(name))?;
            batch.merge_objects(address, new, rows, now)
        })
        .await
    }

    /// Shows `visit` the objects that `query` selects under `policy`, by default the container's.
    /// It runs on another thread, and gathers what it needs in `page`.
    pub async fn list_objects<P: Send + 'static>(
        &self,
        address: Address,
        policy: Option<PolicyIndex>,
        query: Query,
        now: Timestamp,
        mut page: P,
        visit: impl Fn(&mut P, Entry<ObjectRow<&str>>) + Send + 'static,
    ) -> Result<Option<(Summary, P)>, IndexError> {
        self.scan(address, now, move |view, listing| {
            scan(
                view,
                &listing,
                policy.unwrap_or(listing.policy),
                &query,
                |record| Ok(Some(ObjectRow::read(record)?).filter(|row| !row.has_expired(now))),
                |entry| visit(&mut page, entry),
            )?;
            Ok((listing.summary(view)?, page))
        })
        .await
    }
}

/// A PUT of a container that has a record. Returns whether it was revived.
fn put_again(
    listing: &mut Listing,
    time: Timestamp,
    policy: PolicyIndex,
    policy_is_explicit: bool,
) -> Result<bool, Rejection> {
    let was_deleted = listing.is_deleted();
    if policy != listing.policy && was_deleted {
        listing.change_policy(policy, listing.status_changed_at.max(time));
    } else if policy != listing.policy && policy_is_explicit {
        return Err(Rejection::OtherPolicy(listing.policy));
    }
    if !listing.instance.is_zero() && !listing.has_successor() {
        if time <= listing.instance {
            return Err(Rejection::Superseded);
        }
        listing.created_at = time.normal();
    }
    listing.put_at = listing.put_at.max(time);
    if listing.is_deleted() {
        return Err(Rejection::Superseded);
    } else if was_deleted {
        listing.status_changed_at = listing.status_changed_at.max(time);
    }
    Ok(was_deleted)
}
