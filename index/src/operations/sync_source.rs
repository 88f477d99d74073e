//! The containers that have an `X-Container-Sync-To`, and how far each has been sent there.

use spinetail_protocol::{Digest, Headers, PolicyIndex, Timestamp, header};

use crate::db::Table;
use crate::edit::sync_bookmark::{Bookmark, SyncProgress, no_subject};
use crate::error::{IndexError, Result};
use crate::index::Index;
use crate::record::address::Address;
use crate::record::metadata::Metadata;
use crate::record::work_queue::{ENTRIES_PER_PAGE, SYNCED, listing_number, work_key};

/// A replica of a container that asks to be copied, at one moment.
pub struct SyncSource {
    pub address: Address,
    pub id: u128,
    pub account: String,
    pub container: String,
    pub policy: PolicyIndex,
    pub metadata: Headers,
    pub last_sequence: u64,
    pub progress: SyncProgress,
    subject: (Digest, PolicyIndex),
    run: u64,
}

impl Index {
    /// Some of the containers that have a target or are shards, and where to go on unless they are
    /// the last. The first call starts `from` zero.
    pub async fn synced_containers(
        &self,
        from: u64,
        now: Timestamp,
    ) -> Result<(Vec<Address>, Option<u64>), IndexError> {
        self.write(1, move |batch| {
            let span = work_key(SYNCED, 0, from)..vec![SYNCED + 1];
            let keys = batch.view().keys(Table::WorkQueue, &span, ENTRIES_PER_PAGE)?;
            let mut addresses = Vec::new();
            let mut last = from;
            for key in &keys {
                last = listing_number(key)?;
                let is_stored = batch.view().get(Table::Listings, &last.to_be_bytes())?.is_some();
                // An older release leaves the bookmark behind when it removes a listing.
                if is_stored && let Some(editor) = batch.edit_numbered(last, now)? {
                    addresses.push(editor.listing.address);
                }
            }
            Ok((addresses, (keys.len() == ENTRIES_PER_PAGE).then_some(last + 1)))
        })
        .await
    }

    /// `None` unless the container is live, and has a target or is a shard.
    pub async fn sync_source(
        &self,
        address: Address,
        now: Timestamp,
    ) -> Result<Option<SyncSource>, IndexError> {
        self.write(1, move |batch| {
            let Some(mut editor) = batch.edit_if_present(address, now)? else { return Ok(None) };
            let metadata = Metadata::load(editor.txn.view(), editor.listing.number)?;
            editor.follow_sync_target(&metadata)?;
            let bookmark = editor.bookmark()?.filter(|_| !editor.listing.is_deleted());
            let listing = &*editor.listing;
            Ok(bookmark.map(|Bookmark { subject, run, progress }| SyncSource {
                address,
                id: listing.id,
                account: listing.account.clone(),
                container: listing.container.clone(),
                policy: listing.policy,
                metadata: metadata.headers(),
                last_sequence: listing.last_sequence,
                progress,
                subject,
                run,
            }))
        })
        .await
    }

    /// Gives a shard's `source` the metadata and the policy of its root. It starts afresh if the
    /// target or the policy has changed. `None` if the shard has gone.
    pub async fn follow_root(
        &self,
        mut source: SyncSource,
        metadata: Headers,
        policy: PolicyIndex,
        now: Timestamp,
    ) -> Result<Option<SyncSource>, IndexError> {
        let target = metadata.get(header::SYNC_TO);
        let subject = target.map_or_else(no_subject, |target| (Digest::of(target), policy));
        if subject != source.subject {
            let SyncSource { address, id, .. } = source;
            let restart = self.write(1, move |batch| {
                let editor = batch.edit_if_present(address, now)?;
                let Some(mut editor) = editor.filter(|it| it.listing.id == id) else {
                    return Ok(None);
                };
                editor.follow_subject(Some(subject))?;
                editor.bookmark()
            });
            let Some(Bookmark { run, progress, .. }) = restart.await? else { return Ok(None) };
            source = SyncSource { subject, run, progress, ..source };
        }
        Ok(Some(SyncSource { metadata, policy, ..source }))
    }

    /// Stores `source.progress`. False if the container has gone, or has started afresh.
    pub async fn save_sync_progress(
        &self,
        source: &SyncSource,
        now: Timestamp,
    ) -> Result<bool, IndexError> {
        let address = source.address;
        let run = source.run;
        let progress = source.progress.clone();
        self.write(1, move |batch| {
            let Some(editor) = batch.edit_if_present(address, now)? else { return Ok(false) };
            let Some(stored) = editor.bookmark()?.filter(|it| it.run == run) else {
                return Ok(false);
            };
            let key = editor.bookmark_key();
            let record = Bookmark { progress, ..stored }.encode();
            editor.txn.put(Table::WorkQueue, &key, &record).map(|()| true)
        })
        .await
    }
}
