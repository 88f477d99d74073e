//! The containers that have an `X-Container-Sync-To`, and how far each has been sent there.
//!
//! Each has a *bookmark* on the agenda, so container sync looks at no other container.

use std::ops::Range;

use spinetail_protocol::codec::{Decoder, Encode};
use spinetail_protocol::{Digest, Headers, PolicyIndex, Timestamp, header};

use crate::Index;
use crate::agenda::{ENTRIES_PER_PAGE, SYNCED, agenda_key, listing_number};
use crate::db::{self, Table};
use crate::edit::Editor;
use crate::error::{IndexError, Result};
use crate::listing::Address;
use crate::metadata::Metadata;

/// Places in a container's feed. The default is the start.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SyncProgress {
    /// This replica's share of the rows up to here has been tried.
    pub shared: u64,
    /// Every row up to here has arrived, unless it lies in `failed`.
    pub covered: u64,
    /// In order, and apart from each other.
    pub failed: Vec<Range<u64>>,
    /// Where in `failed` the last round of new tries stopped.
    pub retried: u64,
}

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
    run: u64,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Bookmark {
    /// The target's digest and the policy that `progress` holds for.
    subject: (Digest, PolicyIndex),
    /// Random, and new at every fresh start, so that a pass under way can't undo one.
    run: u64,
    progress: SyncProgress,
}

impl Bookmark {
    pub(crate) fn encode(&self) -> Vec<u8> {
        let (target, policy) = self.subject;
        let progress = &self.progress;
        let mut record = [&target.0[..], &self.run.to_be_bytes()].concat();
        let places = [policy.0.into(), progress.shared, progress.covered, progress.retried];
        let failed = progress.failed.iter().flat_map(|span| [span.start, span.end]);
        places.into_iter().chain(failed).for_each(|number| record.number(number));
        record
    }

    pub(crate) fn decode(record: &[u8]) -> Result<Self> {
        let record = &mut Decoder(record);
        let target = Digest(record.array()?);
        let run = record.ordered()?;
        let subject = (target, PolicyIndex(record.small_number()?));
        let shared = record.number()?;
        let covered = record.number()?;
        let retried = record.number()?;
        let mut failed = Vec::new();
        while !record.is_empty() {
            failed.push(record.number()?..record.number()?);
        }
        Ok(Self { subject, run, progress: SyncProgress { shared, covered, failed, retried } })
    }
}

impl Editor<'_, '_> {
    fn bookmark_key(&self) -> Vec<u8> {
        agenda_key(SYNCED, 0, self.listing.number)
    }

    fn bookmark(&self) -> Result<Option<Bookmark>> {
        self.txn.view().get(Table::Agenda, &self.bookmark_key())?.map(Bookmark::decode).transpose()
    }

    /// Starts afresh if the target or the policy has changed, and forgets all if there is no target.
    pub(crate) fn follow_sync_target(&mut self, metadata: &Metadata) -> Result<()> {
        let target = metadata.get(header::SYNC_TO);
        let subject = target.map(|target| (Digest::of(target), self.listing.policy));
        if subject == self.bookmark()?.map(|bookmark| bookmark.subject) {
            return Ok(());
        }
        let key = self.bookmark_key();
        let Some(subject) = subject else { return self.txn.delete(Table::Agenda, &key) };
        let fresh = Bookmark { subject, run: db::random(), progress: SyncProgress::default() };
        self.txn.put(Table::Agenda, &key, &fresh.encode())
    }
}

impl Index {
    /// Some of the containers that have a target, and where to go on unless they are the last.
    /// The first call starts `from` zero.
    pub async fn synced_containers(
        &self,
        from: u64,
        now: Timestamp,
    ) -> Result<(Vec<Address>, Option<u64>), IndexError> {
        self.write(1, move |batch| {
            let span = agenda_key(SYNCED, 0, from)..vec![SYNCED + 1];
            let keys = batch.view().keys(Table::Agenda, &span, ENTRIES_PER_PAGE)?;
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

    /// `None` unless the container is live and has a target.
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
            Ok(bookmark.map(|Bookmark { run, progress, .. }| SyncSource {
                address,
                id: listing.id,
                account: listing.account.clone(),
                container: listing.container.clone(),
                policy: listing.policy,
                metadata: metadata.headers(),
                last_sequence: listing.last_sequence,
                progress,
                run,
            }))
        })
        .await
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
            editor.txn.put(Table::Agenda, &key, &record).map(|()| true)
        })
        .await
    }
}

/// Of the listing with that number, which is leaving the device.
pub(crate) fn remove_bookmark(txn: &mut db::Txn, number: u64) -> Result<()> {
    txn.delete(Table::Agenda, &agenda_key(SYNCED, 0, number))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Fault;

    #[test]
    fn a_stored_bookmark_opens() {
        let record = [&[7; 16][..], &[0, 0, 0, 0, 0, 0, 1, 0], &[1, 90, 80, 20, 10, 11, 30, 40]];
        let progress =
            SyncProgress { shared: 90, covered: 80, failed: vec![10..11, 30..40], retried: 20 };
        let bookmark = Bookmark { subject: (Digest([7; 16]), PolicyIndex(1)), run: 256, progress };
        assert_eq!(bookmark.encode(), record.concat());
        assert_eq!(Bookmark::decode(&record.concat()), Ok(bookmark));
        assert_eq!(Bookmark::decode(&record.concat()[..31]), Err(Fault::Damaged));
    }
}
