//! Bringing one peer up to date with one listing.

use std::time::Duration;

use bytes::Bytes;
use spinetail_client::{Pool, backend_target};
use spinetail_index::wire::{call, parse_sync_reply};
use spinetail_index::{Cutoffs, Index, Replica, Source, SyncPoint};
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::http::{Method, RequestHead};
use spinetail_protocol::{Headers, Partition, Status, Timestamp, header};
use spinetail_ring::RingDevice;
use spinetail_runtime::clock;

use super::options::ListingOptions;
use super::peer_client::{PeerClient, ReplicateError};

pub(super) struct Exchange<'a> {
    pub pool: &'a Pool,
    pub options: &'a ListingOptions,
    pub index: &'a Index,
    pub replica: &'a Replica,
    /// The id under which peers know this replica.
    pub id: &'a str,
    pub partition: Partition,
    /// A handoff does not merge its peers' state, so that it stays exactly what they have
    /// confirmed.
    pub is_primary: bool,
}

impl Exchange<'_> {
    /// On success `peer` has all that the replica had. Returns how many rows that took.
    pub(super) async fn with(&self, peer: &RingDevice) -> Result<u64, ReplicateError> {
        let sync = || self.call(peer, call::sync(self.id, self.replica));
        let reply = match sync().await {
            Err(ReplicateError::Refused(Status::NOT_FOUND, _)) => {
                // Swift would rsync the whole database. We create an empty one and send it every
                // row.
                self.send(peer, Method::Put, self.replica.state.put_at).await?;
                sync().await?
            }
            reply => reply?,
        };
        let (state, point, is_stock) = parse_sync_reply(&reply)?;
        let own = &self.replica.state;
        let missed_deletion = (is_stock && own.is_marked_deleted && state.put_at <= own.deleted_at)
            .then_some(own.deleted_at.max(state.deleted_at));
        if self.is_primary {
            let cutoffs = Cutoffs { now: clock::now(), reclaim_age: self.options.reclaim_age };
            let is_retired = state.instance > self.replica.state.instance;
            self.index.merge_peer_state(self.replica.address, state, cutoffs).await?;
            if is_retired {
                // Its rows are now the collector's.
                return Ok(0);
            }
        }
        let sent = if point < own.last_sequence { self.send_feed(peer, point).await? } else { 0 };
        if let Some(deleted_at) = missed_deletion {
            self.delete_stock_account(peer, deleted_at).await?;
        }
        Ok(sent)
    }

    /// Deletes an account on a stock peer. A `sync` carries only the deletion's time, and Swift
    /// keeps an account live while it has containers. It then accepts only a DELETE with a later
    /// time. If the account is deleted already, it answers 404.
    async fn delete_stock_account(
        &self,
        peer: &RingDevice,
        known: Timestamp,
    ) -> Result<(), ReplicateError> {
        match self.send(peer, Method::Delete, known.plus(Duration::from_micros(10))).await {
            Ok(_) | Err(ReplicateError::Refused(Status::NOT_FOUND, _)) => Ok(()),
            Err(failure) => Err(failure),
        }
    }

    async fn send_feed(&self, peer: &RingDevice, after: u64) -> Result<u64, ReplicateError> {
        let Replica { address, id, state, points, .. } = self.replica;
        let mut source = Source { id: self.id.into(), after };
        let mut sent = 0;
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

    /// A request such as the proxy makes.
    async fn send(
        &self,
        peer: &RingDevice,
        method: Method,
        time: Timestamp,
    ) -> Result<Bytes, ReplicateError> {
        let Replica { address, account, container, state, .. } = self.replica;
        let names: &[&str] =
            if address.tier == Tier::Account { &[account] } else { &[account, container] };
        let headers = Headers::new()
            .with_display(header::TIMESTAMP, time)
            .with_display(header::POLICY_INDEX, state.policy.unwrap_or_default());
        let target = backend_target(&peer.name, self.partition, names);
        self.peer_client(peer)
            .request(RequestHead::new(method, target, headers), Bytes::new())
            .await
    }

    async fn call(&self, peer: &RingDevice, json: String) -> Result<Bytes, ReplicateError> {
        self.peer_client(peer).replicate(self.partition, self.replica.address.hash, json).await
    }

    fn peer_client<'p>(&'p self, peer: &'p RingDevice) -> PeerClient<'p> {
        PeerClient { pool: self.pool, peer, timeouts: self.options.timeouts }
    }
}
