//! Sending and merging a listing's change feed.

use spinetail_protocol::Timestamp;
use spinetail_protocol::constraints::Tier;

use crate::edit::rows::check_name;
use crate::edit::sync_points::{Source, SyncPoint};
use crate::error::{IndexError, Rejection, Result};
use crate::index::Index;
use crate::record::address::Address;
use crate::record::feed::{FeedEntry, FeedRow};

impl Index {
    /// The next rows after `after` in the feed of the replica `id`: at most `max_rows`, and fewer
    /// if they are large. It is [`Rejection::Missing`] if another replica has taken the address.
    pub async fn feed(
        &self,
        (address, id): (Address, u128),
        after: u64,
        max_rows: usize,
        now: Timestamp,
    ) -> Result<Vec<FeedEntry>, IndexError> {
        self.check_before_sending(address.into()).await?;
        let page = self.read(address, now, move |view, listing| {
            (listing.id == id).then(|| listing.feed_page(view, after, max_rows)).transpose()
        });
        page.await?.flatten().ok_or_else(|| self.error(Rejection::Missing.into()))
    }

    /// Merges a page of a peer's feed, whose rows must be of the address's tier.
    pub async fn merge_feed(
        &self,
        address: Address,
        source: Option<Source>,
        page: Vec<FeedEntry>,
        now: Timestamp,
    ) -> Result<(), IndexError> {
        let is_container = |entry: &FeedEntry| matches!(entry.row, FeedRow::Container(..));
        assert!(page.iter().all(|entry| is_container(entry) == (address.tier == Tier::Account)));
        self.write(page.len(), move |batch| {
            page.iter().try_for_each(|entry| check_name(&entry.name))?;
            let mut editor = batch.edit(address, None, now)?;
            source.iter().try_for_each(|source| editor.check_continuity(source))?;
            let sequence = page.iter().map(|entry| entry.sequence).max().unwrap_or(0);
            let mut objects = Vec::new();
            for entry in page {
                match entry.row {
                    FeedRow::Object(policy, row) => objects.push((policy, entry.name, row)),
                    FeedRow::Container(..) => editor.merge_entry(entry)?,
                }
            }
            batch.merge_objects(address, None, objects, now)?;
            batch
                .edit(address, None, now)?
                .advance_points(source.map(|Source { id, .. }| SyncPoint { id, sequence }))
        })
        .await
    }

    /// Takes over the sync points of a peer, all of whose rows are here.
    pub async fn merge_sync_points(
        &self,
        address: Address,
        source: Option<Source>,
        points: Vec<SyncPoint>,
        now: Timestamp,
    ) -> Result<(), IndexError> {
        self.write(points.len(), move |batch| {
            let mut editor = batch.edit(address, None, now)?;
            source.iter().try_for_each(|source| editor.check_continuity(source))?;
            // A stock peer sends its points after its last row. Ours confirm their rows themselves.
            if source.is_none() {
                editor.note_rows_received();
            }
            editor.advance_points(points)
        })
        .await
    }
}
