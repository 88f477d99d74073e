//! Syncing a partition from one of its primaries: compare suffix hashes with a peer, and send what
//! it lacks.

use bytes::Bytes;
use spinetail_client::{Timeouts, backend_target};
use spinetail_protocol::http::{Method, RequestHead};
use spinetail_protocol::{Status, Suffix, pickle};
use spinetail_ring::RingDevice;
use spinetail_runtime::net::NetError;
use spinetail_runtime::{Tally, clock};
use spinetail_store::{SuffixHash, SuffixHashes};

use super::pass::Pass;
use super::peer::PeerError;
use super::plan::index_at;
use super::task::SyncTask;

/// A suffix whose hash can't be read is left out, and so differs from ours.
pub(crate) fn parse_hashes(body: &[u8]) -> Option<SuffixHashes> {
    let pickle = pickle::decode(body).ok()?;
    let entries = pickle.as_dict()?.iter().filter_map(|(suffix, hash)| {
        Some((Suffix::parse(suffix.as_bytes()?)?, SuffixHash::from_pickle(hash)?))
    });
    Some(SuffixHashes(entries.collect()))
}

impl Pass<'_> {
    pub(super) async fn sync(&self, to_primary: &SyncTask) -> Tally {
        let mut task = to_primary.clone();
        let mut tally = Tally::default();
        for attempt in 0.. {
            let sync = task.peer.run_task(async || self.sync_once(&task, &mut tally).await);
            let Err(error) = sync.await else { break };
            tally += task.to_tally(&error);
            let is_unmounted = matches!(error, PeerError::Status(Status::INSUFFICIENT_STORAGE));
            match is_unmounted.then(|| self.next_handoff(&task, attempt)).flatten() {
                Some(handoff) => task.peer = self.peer(handoff),
                None => break,
            }
        }
        tally
    }

    /// The handoff to try after `attempt` others, in place of an unmounted primary.
    fn next_handoff(&self, task: &SyncTask, attempt: usize) -> Option<&RingDevice> {
        let mut handoffs = self.ring.handoffs(task.partition);
        if task.index.is_some() {
            let scheme = self.engine.scheme();
            let fitting =
                handoffs.enumerate().filter(|(at, _)| index_at(*at, scheme) == task.index);
            return Some(fitting.take(self.options.rebuild_handoff_node_count).nth(attempt)?.1);
        }
        let mut searches = self.handoff_searches.borrow_mut();
        let search = searches.entry(task.partition).or_default();
        search.unmounted_primaries += usize::from(attempt == 0);
        let mounted = self.ring.primaries(task.partition).len() - search.unmounted_primaries;
        // The handoff would only remove the copy again.
        if self.options.handoff_delete.is_some_and(|enough| mounted >= enough) {
            return None;
        }
        search.tried += 1;
        handoffs.nth(search.tried - 1)
    }

    async fn sync_once(&self, task: &SyncTask, tally: &mut Tally) -> Result<(), PeerError> {
        let suffixes = self.differing_suffixes(task).await?;
        self.push(task, &suffixes, tally).await?;
        if *tally == Tally::default() && !suffixes.is_empty() {
            // The peer lacked nothing, so it may be our own hashes that are out of date.
            self.engine.invalidate(task.partition, suffixes).await?;
        }
        Ok(())
    }

    async fn differing_suffixes(&self, task: &SyncTask) -> Result<Vec<Suffix>, PeerError> {
        let permit = self.permit().await;
        let ours = self.engine.suffix_hashes(task.partition).await?.0;
        if ours.is_empty() {
            return Ok(Vec::new());
        }
        let theirs = permit.awaiting(self.fetch_hashes(task)).await?.0;
        let differing = ours
            .into_iter()
            .filter(|(suffix, hash)| task.sync_set.differs(hash, theirs.get(suffix), task.index));
        Ok(differing.map(|(suffix, _)| suffix).collect())
    }

    async fn fetch_hashes(&self, task: &SyncTask) -> Result<SuffixHashes, PeerError> {
        let device = &task.peer.device;
        let limit = self.options.http_timeout;
        let target = backend_target(&device.name, task.partition, &[]);
        let head = RequestHead::new(Method::Replicate, target, self.headers());
        let timeouts = Timeouts { silence: limit, ..self.timeouts() };
        let request = self.pool.request(&device.replication_address, head, Bytes::new(), timeouts);
        let reply = clock::timeout(limit, request).await.ok_or(NetError::TimedOut)??;
        if reply.status != Status::OK {
            return Err(PeerError::Status(reply.status));
        }
        parse_hashes(&reply.body).ok_or_else(|| PeerError::Unexpected(reply.body.into()))
    }
}
