//! Bringing one peer up to date with one listing.

use std::time::Duration;

use bytes::Bytes;
use spinetail_client::{Pool, Timeouts, backend_target};
use spinetail_index::wire::{SyncReply, call, parse_sync_reply, to_json};
use spinetail_index::{Cutoffs, Index, RangeSource, Replica, Source, SyncPoint};
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::http::{Method, RequestHead};
use spinetail_protocol::shard::{self, ShardRange};
use spinetail_protocol::{Headers, Partition, Status, Timestamp, header};
use spinetail_ring::RingDevice;
use spinetail_runtime::clock;

use super::peer_client::{PeerClient, ReplicateError};

pub(super) struct Exchange<'a> {
    pub pool: &'a Pool,
    pub timeouts: Timeouts,
    /// The most rows in one request.
    pub per_diff: usize,
    pub reclaim_age: Duration,
    pub index: &'a Index,
    pub replica: &'a Replica,
    /// The id under which peers know this replica.
    pub id: &'a str,
    pub partition: Partition,
    /// A handoff does not merge its peers' state, so that it stays exactly what they have
    /// confirmed.
    pub is_primary: bool,
}

/// What came of an exchange.
#[derive(Default)]
pub(super) struct Exchanged {
    pub rows_sent: u64,
    /// `None` from a stock peer that has no such listing, and has not been given it.
    pub reply: Option<SyncReply>,
}

/// Compares the name and address, and not the id, since a ring may list one device twice.
pub(super) fn is_same_device(one: &RingDevice, other: &RingDevice) -> bool {
    one.name == other.name
        && (one.address == other.address || one.replication_address == other.replication_address)
}

impl Exchange<'_> {
    /// On success `peer` has all that the replica had, but for rows that are the sharder's to move.
    pub(super) async fn with(&self, peer: &RingDevice) -> Result<Exchanged, ReplicateError> {
        let own = &self.replica.state;
        let sync = || self.call(peer, call::sync(self.id, self.replica));
        let reply = match sync().await {
            Err(ReplicateError::Refused(Status::NOT_FOUND, _)) => {
                // Unlike this replica, a stock one would list the few rows that it got from it.
                if own.awaits_rows && self.is_primary {
                    return Ok(Exchanged::default());
                }
                self.create_on_stock(peer).await?;
                sync().await?
            }
            reply => reply?,
        };
        let reply = parse_sync_reply(&reply)?;
        let state = &reply.state;
        let is_retired = state.instance > own.instance;
        // A handoff can't give its ranges to a successor, so it must be retired with them.
        if self.is_primary || (is_retired && own.shard_ranges_hash.is_some()) {
            let cutoffs = Cutoffs { now: clock::now(), reclaim_age: self.reclaim_age };
            self.index.merge_peer_state(self.replica.address, state.clone(), cutoffs).await?;
            if is_retired {
                // Its rows are now the collector's.
                return Ok(Exchanged { rows_sent: 0, reply: Some(reply) });
            }
        }
        Box::pin(self.exchange_ranges(peer, &reply)).await?;
        let rows_sent = self.send_rows(peer, &reply).await?;
        if reply.is_stock() && own.is_marked_deleted && state.put_at <= own.deleted_at {
            self.delete_stock_account(peer, own.deleted_at.max(state.deleted_at)).await?;
        }
        Ok(Exchanged { rows_sent, reply: Some(reply) })
    }

    /// Swift would rsync the whole database. We create an empty one and send it every row. It gets
    /// its ranges and its root in the same request, so that it never passes for a plain container.
    async fn create_on_stock(&self, peer: &RingDevice) -> Result<Bytes, ReplicateError> {
        let state = &self.replica.state;
        let mut head = self.head(peer, Method::Put, state.put_at);
        let mut body = Bytes::new();
        if state.shard_ranges_hash.is_some() {
            head.headers.set(shard::RECORD_TYPE, "shard");
            head.headers.set(shard::AUTO_CREATE, "true");
            for name in [shard::QUOTED_ROOT, shard::ROOT] {
                if let Some((root, _)) = state.metadata.get(name) {
                    head.headers.set(name, root);
                }
            }
            body = to_json(&self.ranges().await?).into();
        }
        self.peer_client(peer).request(head, body).await
    }

    async fn ranges(&self) -> Result<Vec<ShardRange>, ReplicateError> {
        let stored = self.index.shard_ranges(self.replica.address, clock::now()).await?;
        // A successor's ranges must not go out under the instance that this exchange is about.
        let stored = stored.filter(|(summary, _)| summary.instance == self.replica.state.instance);
        Ok(stored.map(|(_, ranges)| ranges).unwrap_or_default())
    }

    /// Ranges go all at once, since they make sense only together.
    async fn exchange_ranges(
        &self,
        peer: &RingDevice,
        reply: &SyncReply,
    ) -> Result<(), ReplicateError> {
        let own = &self.replica.state;
        if !reply.is_stock() && reply.state.shard_ranges_hash == own.shard_ranges_hash {
            return Ok(());
        }
        if self.is_primary && reply.has_ranges {
            let theirs = shard::parse_ranges(&self.call(peer, call::get_shard_ranges()).await?)?;
            let source = RangeSource::Peer { instance: None };
            self.index
                .merge_shard_ranges(self.replica.address, theirs, source, clock::now())
                .await?;
        }
        if own.shard_ranges_hash.is_some() {
            let ranges = self.ranges().await?;
            self.call(peer, call::merge_shard_ranges(self.id, own.instance, &ranges)).await?;
        }
        Ok(())
    }

    async fn send_rows(&self, peer: &RingDevice, reply: &SyncReply) -> Result<u64, ReplicateError> {
        let Replica { state, sharding, .. } = self.replica;
        // Each replica sends its own rows to the shards, and the peer would only have to do so again.
        if sharding.is_cleaving() {
            return Ok(0);
        }
        let is_behind = reply.point < state.last_sequence;
        let sent = if is_behind { self.send_feed(peer, reply.point).await? } else { 0 };
        if reply.state.awaits_rows && !state.awaits_rows && sharding.ranges > 0 {
            self.call(peer, call::confirm_rows()).await?;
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
        let head = self.head(peer, Method::Delete, known.plus(Duration::from_micros(10)));
        match self.peer_client(peer).request(head, Bytes::new()).await {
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
            let page =
                self.index.feed((*address, *id), source.after, self.per_diff, clock::now()).await?;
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
    fn head(&self, peer: &RingDevice, method: Method, time: Timestamp) -> RequestHead {
        let Replica { address, account, container, state, .. } = self.replica;
        let names: &[&str] =
            if address.tier == Tier::Account { &[account] } else { &[account, container] };
        let headers = Headers::new()
            .with_display(header::TIMESTAMP, time)
            .with_display(header::POLICY_INDEX, state.policy.unwrap_or_default());
        let target = backend_target(&peer.name, self.partition, names);
        RequestHead::new(method, target, headers)
    }

    pub(super) async fn call(
        &self,
        peer: &RingDevice,
        json: String,
    ) -> Result<Bytes, ReplicateError> {
        self.peer_client(peer).replicate(self.partition, self.replica.address.hash, json).await
    }

    fn peer_client<'p>(&'p self, peer: &'p RingDevice) -> PeerClient<'p> {
        PeerClient { pool: self.pool, peer, timeouts: self.timeouts }
    }
}
