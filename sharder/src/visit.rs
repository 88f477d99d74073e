//! One replica during its visit: what it knows, and how it shares that with its peers.

use std::collections::BTreeMap;

use bytes::Bytes;
use spinetail_client::backend_target;
use spinetail_client::internal::{ListingName, Replicas};
use spinetail_index::wire::call;
use spinetail_index::{Address, RangeSource, ShardProgress, ShardReplica};
use spinetail_protocol::http::{Method, RequestHead};
use spinetail_protocol::shard::{self, Bounds, End, ShardRange, ShardState, ShardingState};
use spinetail_protocol::{Headers, PolicyIndex, Status, Timestamp, header};
use spinetail_runtime::clock;

use crate::error::{Result, ShardError};
use crate::findings::{Candidate, Findings};
use crate::mover::Destination;
use crate::pass::Sharder;
use crate::plan::{is_news, later_than};

pub(crate) struct Visit<'a> {
    pub sharder: &'a Sharder<'a>,
    pub replica: ShardReplica,
    /// Its place among the primaries. `None` on a handoff.
    pub position: Option<usize>,
    /// A container that has stored none is active, and holds every name.
    pub own: ShardRange,
    /// With the deleted ones.
    pub others: Vec<ShardRange>,
    /// The root's. A shard keeps its own if the root is deleted and made again under another.
    pub policy: PolicyIndex,
    pub changed_ranges: u64,
    pub findings: Findings,
}

impl<'a> Visit<'a> {
    pub(crate) fn new(sharder: &'a Sharder<'a>, replica: ShardReplica) -> Self {
        let Address { partition, hash, .. } = replica.address;
        let primaries = sharder.ring.primaries(sharder.ring.partition(&hash));
        let position = primaries.iter().position(|device| device.id == sharder.device.id);
        Self {
            sharder,
            position: position.filter(|_| sharder.ring.partition(&hash) == partition),
            own: own_range(&replica),
            policy: replica.summary.standing.policy,
            replica,
            others: Vec::new(),
            changed_ranges: 0,
            findings: Findings::default(),
        }
    }

    pub(crate) async fn reload(&mut self) -> Result<()> {
        let stored = self.sharder.index.shard_snapshot(self.replica.address, clock::now()).await?;
        let stored = stored.filter(|(replica, _)| replica.id == self.replica.id);
        (self.replica, self.others) = stored.ok_or(ShardError::Gone)?;
        self.own = own_range(&self.replica);
        self.others.retain(|range| range.name != self.own.name);
        Ok(())
    }

    /// What the index takes to tell this replica from one that has replaced it.
    pub(crate) fn identity(&self) -> (Address, u128) {
        (self.replica.address, self.replica.id)
    }

    pub(crate) fn name(&self) -> ListingName {
        ListingName::new(&self.replica.account, &self.replica.container)
    }

    pub(crate) fn is_root(&self) -> bool {
        self.replica.root.is_none()
    }

    pub(crate) fn root(&self) -> ListingName {
        let named = self.replica.root.as_ref();
        named.map_or_else(|| self.name(), |(account, root)| ListingName::new(account, root))
    }

    /// The name of the root's own range.
    pub(crate) fn root_path(&self) -> String {
        self.root().parts().join("/")
    }

    /// A purge of the root after this time takes this container with it.
    pub(crate) fn root_instance(&self) -> Timestamp {
        let summary = &self.replica.summary;
        if self.is_root() {
            // Another zone may yet tell of a purge from before this container was made.
            return summary.instance.max(summary.created_at);
        }
        shard::root_instance_of(&self.replica.container, &summary.metadata)
            .unwrap_or(self.own.timestamp)
    }

    pub(crate) fn is_leader(&self) -> bool {
        self.position == Some(0)
            && self.sharder.options.auto_shard
            && !self.replica.summary.is_deleted
    }

    /// Whether this replica still has to copy its rows to other containers.
    pub(crate) fn is_cleaving(&self) -> bool {
        match self.replica.progress.state {
            ShardingState::Sharding => true,
            ShardingState::Sharded => false,
            ShardingState::Unsharded | ShardingState::Collapsed => self.own.state.is_leaving(),
        }
    }

    pub(crate) fn is_behind_cursor(&self, range: &ShardRange) -> bool {
        let cursor = &self.replica.progress.cursor;
        !cursor.is_empty() && range.bounds.end() <= End::At(cursor)
    }

    pub(crate) fn live_ranges(&self) -> impl Iterator<Item = &ShardRange> {
        self.others.iter().filter(|range| !range.is_deleted)
    }

    pub(crate) fn as_candidate(&self) -> Candidate {
        Candidate {
            account: self.replica.account.clone(),
            container: self.replica.container.clone(),
            root: self.root_path(),
            node_index: self.position,
            object_count: self.replica.summary.standing.objects.max(self.replica.local.objects),
            compactible_ranges: None,
        }
    }

    /// Requests to the root say which instance they are meant for.
    pub(crate) fn replicas_of(&self, name: &ListingName) -> Result<Replicas> {
        let replicas = Replicas::of(self.sharder.client, name)?;
        Ok(match *name == self.root() {
            true => replicas.with_header(shard::INSTANCE, self.root_instance()),
            false => replicas,
        })
    }

    /// Those of `ranges` that would change what this replica has.
    pub(crate) fn news_among(&self, mut ranges: Vec<ShardRange>) -> Vec<ShardRange> {
        let own = self.replica.own.as_ref().map(|_| &self.own);
        let known: BTreeMap<_, _> =
            self.others.iter().chain(own).map(|it| (&it.name, it)).collect();
        ranges.retain(|range| is_news(known.get(&range.name).copied(), range));
        ranges
    }

    pub(crate) async fn merge(&mut self, ranges: Vec<ShardRange>) -> Result<()> {
        self.changed_ranges += ranges.len() as u64;
        self.merge_from(ranges, RangeSource::Local).await
    }

    async fn merge_from(&mut self, ranges: Vec<ShardRange>, source: RangeSource) -> Result<()> {
        if ranges.is_empty() {
            return Ok(());
        }
        let index = self.sharder.index;
        index.merge_shard_ranges(self.replica.address, ranges, source, clock::now()).await?;
        self.reload().await
    }

    pub(crate) async fn save(
        &mut self,
        ranges: Vec<ShardRange>,
        progress: ShardProgress,
    ) -> Result<()> {
        if ranges.is_empty() && progress == self.replica.progress {
            return Ok(());
        }
        self.changed_ranges += ranges.len() as u64;
        self.sharder.index.update_sharding(self.identity(), ranges, progress, clock::now()).await?;
        self.reload().await
    }

    /// Merges the ranges of a majority of the primaries. A leader that has lost its own would
    /// otherwise find a second set, and a handoff would never hear of any.
    pub(crate) async fn learn_from_peers(&mut self) -> Result<()> {
        let answers = self.replicas_of(&self.name())?.all_ranges().await;
        for listing in answers.of_majority()?.into_iter().flatten() {
            if listing.instance > self.replica.summary.instance {
                return Err(ShardError::Gone);
            }
            let source = RangeSource::Peer { instance: None };
            self.merge_from(self.news_among(listing.ranges), source).await?;
        }
        Ok(())
    }

    /// Sends the primaries all ranges as a replicator does, so that they list by them at once.
    /// Replication reaches those that fail.
    pub(crate) async fn tell_peers(&self) -> Result<()> {
        let ranges = [&self.others[..], std::slice::from_ref(&self.own)].concat();
        let instance = self.replica.summary.instance;
        let merge = call::merge_shard_ranges(&self.replica_id(), instance, &ranges);
        let peers = Destination::new(self.own.clone());
        let replicas = self.replicas_of(&self.name())?;
        let tell = async |position| self.replicate(&peers, &replicas, position, &merge).await;
        peers.ask(&replicas, tell).await.map(drop)
    }

    /// `None` if that primary lacks the container.
    pub(crate) async fn replicate(
        &self,
        container: &Destination,
        replicas: &Replicas,
        position: usize,
        json: &str,
    ) -> Result<Option<Bytes>, String> {
        let sharder = self.sharder;
        let device = &replicas.primaries()[position];
        let hash = sharder.client.rings().conf().salt.hash(&[&container.range.name]);
        let target =
            backend_target(&device.name, sharder.ring.partition(&hash), &[&hash.to_string()]);
        let headers = Headers::new().with(header::CONTENT_TYPE, "application/json");
        let head = RequestHead::new(Method::Replicate, target, headers);
        let server = &device.replication_address;
        let body = Bytes::copy_from_slice(json.as_bytes());
        match sharder.pool.request(server, head, body, sharder.options.timeouts).await {
            Ok(reply) if reply.status.is_success() => Ok(Some(reply.body)),
            Ok(reply) if reply.status == Status::NOT_FOUND => Ok(None),
            Ok(reply) => Err(format!("{server}/{}: {}", device.name, reply.status)),
            Err(error) => Err(error.to_string()),
        }
    }
}

fn own_range(replica: &ShardReplica) -> ShardRange {
    replica.own.clone().unwrap_or_else(|| {
        let at = later_than(replica.summary.instance, clock::now());
        ShardRange::new(replica.name(), Bounds::default(), ShardState::Active, at)
    })
}
