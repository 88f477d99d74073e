//! How far a container has been sent to its `X-Container-Sync-To`.
//!
//! Each such container has a *bookmark* in the work queue, so container sync looks at no other.
//! So has every shard, since only its root can tell whether it has a target.

use std::ops::Range;

use spinetail_protocol::codec::{Decoder, Encode};
use spinetail_protocol::{Digest, PolicyIndex, header, shard};

use crate::db::{self, Table};
use crate::edit::batch::Editor;
use crate::error::Result;
use crate::record::metadata::Metadata;
use crate::record::work_queue::{SYNCED, work_key};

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

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Bookmark {
    /// The target's digest and the policy that `progress` holds for.
    pub subject: (Digest, PolicyIndex),
    /// Random, and new at every fresh start, so that a pass under way can't undo one.
    pub run: u64,
    pub progress: SyncProgress,
}

/// That of a shard whose root has no target.
pub(crate) fn no_subject() -> (Digest, PolicyIndex) {
    (Digest([0; 16]), PolicyIndex::default())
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
    pub(crate) fn bookmark_key(&self) -> Vec<u8> {
        work_key(SYNCED, 0, self.listing.number)
    }

    pub(crate) fn bookmark(&self) -> Result<Option<Bookmark>> {
        self.txn
            .view()
            .get(Table::WorkQueue, &self.bookmark_key())?
            .map(Bookmark::decode)
            .transpose()
    }

    /// Starts afresh if the target or the policy has changed, and forgets all if there is no target.
    pub(crate) fn follow_sync_target(&mut self, metadata: &Metadata) -> Result<()> {
        let target = metadata.get(header::SYNC_TO);
        let is_shard = metadata.get(shard::QUOTED_ROOT).or(metadata.get(shard::ROOT)).is_some();
        match target {
            Some(target) => self.follow_subject(Some((Digest::of(target), self.listing.policy))),
            None if is_shard && self.bookmark()?.is_some() => Ok(()),
            None => self.follow_subject(is_shard.then(no_subject)),
        }
    }

    pub(crate) fn follow_subject(&mut self, subject: Option<(Digest, PolicyIndex)>) -> Result<()> {
        if subject == self.bookmark()?.map(|bookmark| bookmark.subject) {
            return Ok(());
        }
        let key = self.bookmark_key();
        let Some(subject) = subject else { return self.txn.delete(Table::WorkQueue, &key) };
        let fresh = Bookmark { subject, run: db::random(), progress: SyncProgress::default() };
        self.txn.put(Table::WorkQueue, &key, &fresh.encode())
    }
}

/// Of the listing with that number, which is leaving the device.
pub(crate) fn remove_bookmark(txn: &mut db::Txn, number: u64) -> Result<()> {
    txn.delete(Table::WorkQueue, &work_key(SYNCED, 0, number))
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
