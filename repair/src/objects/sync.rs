//! A primary's errand: compare suffix hashes with a peer, and send what it lacks.

use bytes::Bytes;
use spinetail_client::{Timeouts, backend_target};
use spinetail_protocol::http::{Method, RequestHead};
use spinetail_protocol::{Status, Suffix, pickle};
use spinetail_ring::RingDevice;
use spinetail_runtime::net::NetError;
use spinetail_runtime::{Tally, clock};
use spinetail_store::{SuffixHash, SuffixHashes};

use super::pass::{Pass, Route};
use super::peer::Fault;
use super::plan::index_at;

/// How far the search for handoffs has come in a replicated partition.
#[derive(Default)]
pub(super) struct StandIns {
    unmounted_primaries: usize,
    tried: usize,
}

/// A suffix whose hash can't be read is left out, and so differs from ours.
pub(crate) fn parse_hashes(body: &[u8]) -> Option<SuffixHashes> {
    let pickle = pickle::decode(body).ok()?;
    let entries = pickle.as_dict()?.iter().filter_map(|(suffix, hash)| {
        Some((Suffix::parse(suffix.as_bytes()?)?, SuffixHash::from_pickle(hash)?))
    });
    Some(SuffixHashes(entries.collect()))
}

impl Pass<'_> {
    pub(super) async fn sync(&self, to_primary: &Route) -> Tally {
        let mut route = to_primary.clone();
        let mut tally = Tally::default();
        for attempt in 0.. {
            let visit = route.peer.visit(async || self.sync_once(&route, &mut tally).await);
            let Err(fault) = visit.await else { break };
            tally += route.fault(&fault);
            let is_unmounted = matches!(fault, Fault::Status(Status::INSUFFICIENT_STORAGE));
            match is_unmounted.then(|| self.stand_in(&route, attempt)).flatten() {
                Some(handoff) => route.peer = self.peer(handoff),
                None => break,
            }
        }
        tally
    }

    /// The handoff to try after `attempt` others, in place of an unmounted primary.
    fn stand_in(&self, route: &Route, attempt: usize) -> Option<&RingDevice> {
        let mut handoffs = self.ring.handoffs(route.partition);
        if route.index.is_some() {
            let scheme = self.engine.scheme();
            let fitting =
                handoffs.enumerate().filter(|(at, _)| index_at(*at, scheme) == route.index);
            return Some(fitting.take(self.options.rebuild_handoff_node_count).nth(attempt)?.1);
        }
        let mut searches = self.stand_ins.borrow_mut();
        let search = searches.entry(route.partition).or_default();
        search.unmounted_primaries += usize::from(attempt == 0);
        let mounted = self.ring.primaries(route.partition).len() - search.unmounted_primaries;
        // The handoff would only remove the copy again.
        if self.options.handoff_delete.is_some_and(|enough| mounted >= enough) {
            return None;
        }
        search.tried += 1;
        handoffs.nth(search.tried - 1)
    }

    async fn sync_once(&self, route: &Route, tally: &mut Tally) -> Result<(), Fault> {
        let suffixes = self.differing_suffixes(route).await?;
        self.push(route, &suffixes, tally).await?;
        if *tally == Tally::default() && !suffixes.is_empty() {
            // The peer lacked nothing, so it may be our own hashes that are out of date.
            self.engine.invalidate(route.partition, suffixes).await?;
        }
        Ok(())
    }

    async fn differing_suffixes(&self, route: &Route) -> Result<Vec<Suffix>, Fault> {
        let lease = self.lease().await;
        let ours = self.engine.suffix_hashes(route.partition).await?.0;
        if ours.is_empty() {
            return Ok(Vec::new());
        }
        let theirs = lease.awaiting(self.fetch_hashes(route)).await?.0;
        let differing = ours
            .into_iter()
            .filter(|(suffix, hash)| route.cargo.differs(hash, theirs.get(suffix), route.index));
        Ok(differing.map(|(suffix, _)| suffix).collect())
    }

    async fn fetch_hashes(&self, route: &Route) -> Result<SuffixHashes, Fault> {
        let device = &route.peer.device;
        let limit = self.options.http_timeout;
        let target = backend_target(&device.name, route.partition, &[]);
        let head = RequestHead::new(Method::Replicate, target, self.headers());
        let timeouts = Timeouts { silence: limit, ..self.timeouts() };
        let request = self.pool.request(&device.replication_address, head, Bytes::new(), timeouts);
        let reply = clock::timeout(limit, request).await.ok_or(NetError::TimedOut)??;
        if reply.status != Status::OK {
            return Err(Fault::Status(reply.status));
        }
        parse_hashes(&reply.body).ok_or_else(|| Fault::Said(reply.body.into()))
    }
}
