//! The operations on a container's retired instance, with which it is emptied and removed.

use spinetail_protocol::listing::Query;
use spinetail_protocol::shard::ShardRange;
use spinetail_protocol::{PolicyIndex, Timestamp};

use crate::db::View;
use crate::edit::batch::{Batch, Editor};
use crate::edit::rows::check_name;
use crate::error::{IndexError, Rejection, Result};
use crate::index::Index;
use crate::operations::retirement::Rows;
use crate::record::address::{Address, InstanceKey};
use crate::record::feed::FeedEntry;
use crate::record::listing::{Listing, NewListing, Summary};
use crate::record::row::ObjectRow;
use crate::record::scan::{Entry, scan};

/// The instance of a container that was retired at one time.
#[derive(Clone, Copy)]
pub struct Retired<'a> {
    index: &'a Index,
    instance_key: InstanceKey,
}

impl Index {
    /// It need not exist. `None` for a time of zero, which stands for no retirement.
    pub fn retired(&self, address: Address, at: Timestamp) -> Option<Retired<'_>> {
        (!at.is_zero()).then_some(Retired {
            index: self,
            instance_key: InstanceKey { address, retired_at: at },
        })
    }
}

/// A retired instance shows whatever it has, even if it was deleted or had not been filled yet.
fn retired_summary(listing: &Listing, view: View) -> Result<Summary> {
    let mut summary = Summary { is_deleted: false, ..listing.summary(view)? };
    summary.sharding.awaits_rows = false;
    Ok(summary)
}

impl Retired<'_> {
    pub async fn summary(self, now: Timestamp) -> Result<Option<Summary>, IndexError> {
        let instance_key = self.instance_key;
        let read = move |batch: &mut Batch| {
            let editor = batch.edit_if_present(instance_key, now)?;
            editor.map(|editor| retired_summary(editor.listing, editor.txn.view())).transpose()
        };
        self.index.write(1, read).await
    }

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
        let instance_key = self.instance_key;
        self.index.check_before_sending(instance_key).await?;
        let list = move |batch: &mut Batch| {
            let Some(editor) = batch.edit_if_present(instance_key, now)? else { return Ok(None) };
            let view = editor.txn.view();
            let listing = &*editor.listing;
            scan(
                view,
                listing,
                policy.unwrap_or(listing.policy),
                &query,
                |record| {
                    let row = ObjectRow::read(record)?;
                    Ok(Some(ObjectRow { meta_at: row.data_at, ..row }))
                },
                |entry| visit(&mut page, entry),
            )?;
            Ok(Some((retired_summary(listing, view)?, page)))
        };
        self.index.write(1, list).await
    }

    /// As [`Index::shard_ranges`].
    pub async fn shard_ranges(
        self,
        now: Timestamp,
    ) -> Result<Option<(Summary, Vec<ShardRange>)>, IndexError> {
        let instance_key = self.instance_key;
        let read = move |batch: &mut Batch| {
            let Some(editor) = batch.edit_if_present(instance_key, now)? else { return Ok(None) };
            let view = editor.txn.view();
            Ok(Some((retired_summary(editor.listing, view)?, editor.listing.shard_ranges(view)?)))
        };
        self.index.write(1, read).await
    }

    /// One row with all that it knows, deleted or not.
    pub async fn row(
        self,
        policy: PolicyIndex,
        name: String,
        now: Timestamp,
    ) -> Result<Option<ObjectRow>, IndexError> {
        let instance_key = self.instance_key;
        self.index.check_before_sending(instance_key).await?;
        self.index
            .write(1, move |batch| {
                check_name(&name)?;
                batch.edit(instance_key, None, now)?.row(policy, &name)
            })
            .await
    }

    /// Takes the collector's tombstones, or the rows of a device that is no primary.
    pub async fn merge(
        self,
        new: NewListing,
        rows: Rows,
        now: Timestamp,
    ) -> Result<(), IndexError> {
        let instance_key = self.instance_key;
        self.index
            .write(rows.len(), move |batch| {
                rows.iter().try_for_each(|(_, name, _)| check_name(name))?;
                if let Some(mut in_use) = batch.edit_if_present(instance_key.address, now)? {
                    in_use.apply_tombstones(&rows)?;
                }
                batch.merge_retired(instance_key, new, rows, now)
            })
            .await
    }

    /// Gives rows to the successor. It is [`Rejection::Superseded`] while this replica knows of none.
    pub async fn move_to_successor(
        self,
        policy: PolicyIndex,
        names: Vec<String>,
        now: Timestamp,
    ) -> Result<(), IndexError> {
        let instance_key = self.instance_key;
        self.index.check_before_sending(instance_key).await?;
        self.index
            .write(names.len(), move |batch| {
                for name in names {
                    check_name(&name)?;
                    let Some(editor) = batch.edit_if_present(instance_key, now)? else { break };
                    let row = editor.row::<ObjectRow>(policy, &name)?;
                    let Some(row) = row.filter(|row| !row.is_deleted) else { continue };
                    if batch.edit(instance_key.address, None, now)?.listing.belongs_to_retired(&row)
                    {
                        return Err(Rejection::Superseded.into());
                    }
                    batch.edit(instance_key.address, None, now)?.merge_row(policy, &name, row)?;
                    // A tombstone would pass for the collector's, and strike the successor's row.
                    batch.edit(instance_key, None, now)?.remove_row::<ObjectRow>(policy, &name)?;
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
        let instance_key = self.instance_key;
        self.index.check_before_sending(instance_key).await?;
        self.index
            .write(1, move |batch| {
                let editor = batch.edit(instance_key, None, now)?;
                editor.listing.feed_page(editor.txn.view(), after, max_rows)
            })
            .await
    }

    /// Removes the instance with its sync state, unless it has a row after `safe_up_to` in its feed
    /// and still lists one. What its shards last reported does not count, as they report no more.
    pub async fn discard(self, safe_up_to: u64, now: Timestamp) -> Result<(), IndexError> {
        let instance_key = self.instance_key;
        self.index
            .write(1, move |batch| {
                let listing = batch.edit(instance_key, None, now)?.listing;
                let lists_nothing = listing.totals.iter().all(|(_, totals)| totals.objects == 0);
                if lists_nothing || listing.last_sequence <= safe_up_to {
                    batch.discard(instance_key)
                } else {
                    Err(Rejection::NotEmpty.into())
                }
            })
            .await
    }
}

impl Editor<'_, '_> {
    /// Applies the collector's tombstones to rows that a replica listed before it knew better.
    fn apply_tombstones(&mut self, rows: &Rows) -> Result<()> {
        for (policy, name, tombstone) in rows.iter().filter(|(_, _, row)| row.is_deleted) {
            let listed = self.row::<ObjectRow>(*policy, name)?;
            if listed.is_some_and(|listed| listed.data_at < tombstone.data_at) {
                self.merge_row(*policy, name, tombstone.clone())?;
            }
        }
        Ok(())
    }
}
