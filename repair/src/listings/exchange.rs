//! Bringing one peer up to date with one listing.

use bytes::Bytes;
use spinetail_client::{Pool, RequestError, backend_target};
use spinetail_index::{Cutoffs, Index, IndexError, Replica, Source, SyncPoint};
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::http::{Method, RequestHead};
use spinetail_protocol::{Headers, Partition, Status, Timestamp, header};
use spinetail_ring::RingDevice;
use spinetail_runtime::clock;
use spinetail_runtime::net::NetError;

use super::state::parse_sync_reply;
use super::{ListingOptions, WireError, call};

#[derive(Debug, thiserror::Error)]
pub(super) enum Failure {
    #[error(transparent)]
    Silent(#[from] RequestError),
    #[error("it was silent earlier in this pass")]
    Spared,
    #[error("it answered {0}: {1:?}")]
    Refused(Status, String),
    #[error("its reply makes no sense: {0}")]
    Garbled(#[from] WireError),
    #[error(transparent)]
    Index(#[from] IndexError),
}

impl Failure {
    pub(super) fn is_unmounted(&self) -> bool {
        matches!(self, Self::Refused(Status::INSUFFICIENT_STORAGE, _))
    }
}

pub(super) struct Exchange<'a> {
    pub pool: &'a Pool,
    pub options: &'a ListingOptions,
    pub index: &'a Index,
    pub replica: &'a Replica,
    /// The id under which peers know this replica.
    pub id: &'a str,
    pub partition: Partition,
    /// A handoff learns nothing from its peers, so that it stays as it was when they confirmed it.
    pub is_primary: bool,
}

impl Exchange<'_> {
    /// On success `peer` has all that the replica had. Returns how many rows that took.
    pub(super) async fn with(&self, peer: &RingDevice) -> Result<u64, Failure> {
        let sync = || self.call(peer, call::sync(self.id, self.replica));
        let reply = match sync().await {
            Err(Failure::Refused(Status::NOT_FOUND, _)) => {
                self.create_on_stock_peer(peer).await?;
                sync().await?
            }
            reply => reply?,
        };
        let (state, point) = parse_sync_reply(&reply)?;
        if self.is_primary {
            let cutoffs = Cutoffs { now: clock::now(), reclaim_age: self.options.reclaim_age };
            self.index.absorb(self.replica.address, state, cutoffs).await?;
        }
        if point < self.replica.state.last_sequence {
            self.send_feed(peer, point).await
        } else {
            Ok(0)
        }
    }

    async fn send_feed(&self, peer: &RingDevice, after: u64) -> Result<u64, Failure> {
        let Replica { address, id, state, points, .. } = self.replica;
        let (mut source, mut sent) = (Source { id: self.id.into(), after }, 0);
        // Rows that keep coming are for the next pass.
        while source.after <= state.last_sequence {
            let page = self
                .index
                .feed((*address, *id), source.after, self.options.per_diff, clock::now())
                .await?;
            let Some(last) = page.last().map(|entry| entry.sequence) else {
                // Only at the feed's end does the peer have all that others have sent us.
                let own = SyncPoint { id: self.id.into(), sequence: state.last_sequence };
                self.call(peer, call::merge_syncs(&source, points.iter().cloned().chain([own])))
                    .await?;
                break;
            };
            sent += page.len() as u64;
            self.call(peer, call::merge_items(&source, page)).await?;
            source.after = last;
        }
        Ok(sent)
    }

    /// Swift would rsync a database. An empty one, which the feed then fills, comes to the same.
    async fn create_on_stock_peer(&self, peer: &RingDevice) -> Result<(), Failure> {
        let Replica { address, account, container, state, .. } = self.replica;
        let names: &[&str] =
            if address.tier == Tier::Account { &[account] } else { &[account, container] };
        let send = |method, time: Timestamp| {
            let headers = Headers::new()
                .with_display(header::TIMESTAMP, time)
                .with_display(header::POLICY_INDEX, state.policy.unwrap_or_default());
            let target = backend_target(&peer.name, self.partition, names);
            self.request(peer, RequestHead::new(method, target, headers), Bytes::new())
        };
        send(Method::Put, state.put_at).await?;
        // A `sync` brings only the time, with which an account that has containers stays live.
        if state.is_marked_deleted {
            send(Method::Delete, state.deleted_at).await?;
        }
        Ok(())
    }

    async fn call(&self, peer: &RingDevice, json: String) -> Result<Bytes, Failure> {
        let target =
            backend_target(&peer.name, self.partition, &[&self.replica.address.hash.to_string()]);
        let headers = Headers::new().with(header::CONTENT_TYPE, "application/json");
        self.request(peer, RequestHead::new(Method::Replicate, target, headers), json.into()).await
    }

    async fn request(
        &self,
        peer: &RingDevice,
        head: RequestHead,
        body: Bytes,
    ) -> Result<Bytes, Failure> {
        let (server, timeouts) = (&peer.replication_address, self.options.timeouts);
        // A peer that trickles is never silent.
        let limit = timeouts.connect.saturating_add(timeouts.silence.saturating_mul(3));
        let reply = clock::timeout(limit, self.pool.request(server, head, body, timeouts)).await;
        let reply = reply
            .ok_or_else(|| RequestError { server: server.clone(), source: NetError::TimedOut })??;
        if reply.status.is_success() {
            return Ok(reply.body);
        }
        let reason = String::from_utf8_lossy(&reply.body[..reply.body.len().min(200)]);
        Err(Failure::Refused(reply.status, reason.into()))
    }
}
