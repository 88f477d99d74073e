//! Sync points in a shard, by which a replica skips the rows that its peers have copied there.
//!
//! A replica that has copied a range leaves its own place in its feed, and the places up to which
//! it had its peers' feeds. Their ids include the range's bounds, since they hold for no other rows.

use spinetail_index::walk::replica_at;
use spinetail_index::wire::{OWN_ID_PREFIX, call, parse_sync_reply, replica_id, to_json};
use spinetail_index::{Source, SyncPoint};
use spinetail_protocol::Digest;
use spinetail_protocol::shard::Bounds;
use spinetail_runtime::clock;

use crate::error::{Result, ShardError};
use crate::mover::Destination;
use crate::visit::Visit;

/// Equal hashes would tell the shard that it has all that the sender has.
const NO_HASH: &str = "ffffffffffffffffffffffffffffffff";

fn id_within(bounds: &Bounds, replica_id: &str) -> String {
    format!("{OWN_ID_PREFIX}{}", Digest::of(to_json(&[replica_id, &bounds.lower, &bounds.upper])))
}

impl Visit<'_> {
    /// The id under which this replica's peers know it.
    pub(crate) fn replica_id(&self) -> String {
        replica_id(self.replica.id, self.sharder.device.id)
    }

    /// What a copy that starts now will vouch for.
    pub(crate) async fn points_within(&self, bounds: &Bounds) -> Result<Vec<SyncPoint>> {
        let replica = replica_at(self.sharder.index, self.replica.address).await?;
        let replica = replica.filter(|it| it.id == self.replica.id).ok_or(ShardError::Gone)?;
        let own = SyncPoint { id: self.replica_id(), sequence: replica.state.last_sequence };
        let rename = |point: SyncPoint| SyncPoint { id: id_within(bounds, &point.id), ..point };
        Ok(replica.points.into_iter().chain([own]).map(rename).collect())
    }

    /// The place in this replica's feed up to which every primary of `shard` has the rows. One
    /// that lacks the shard is given it, empty.
    pub(crate) async fn copied_sequence(
        &self,
        shard: &Destination,
        bounds: &Bounds,
    ) -> Result<u64> {
        let id = id_within(bounds, &self.replica_id());
        // These times change nothing in the shard.
        let sync = to_json(&("sync", -1, NO_HASH, id, clock::now().normal(), "0", "0", ""));
        let replicas = self.replicas_of(&shard.name())?;
        let ask = async |position| match self.replicate(shard, &replicas, position, &sync).await? {
            Some(reply) => Ok(parse_sync_reply(&reply).map_err(|error| error.to_string())?.point),
            None if shard.name() == self.root() => Err("it lacks the root".to_owned()),
            None => {
                let created = self.create_replica(&replicas, position, &shard.range).await;
                created.map(|()| 0).map_err(|failure| failure.to_string())
            }
        };
        Ok(shard.ask(&replicas, ask).await?.into_iter().min().unwrap_or(0))
    }

    pub(crate) async fn leave_points(
        &self,
        shard: &Destination,
        points: Vec<SyncPoint>,
    ) -> Result<()> {
        let source = Source { id: self.replica_id(), after: 0 };
        let merge = call::merge_syncs(&source, points.into_iter());
        let replicas = self.replicas_of(&shard.name())?;
        let leave = async |position| self.replicate(shard, &replicas, position, &merge).await;
        shard.ask(&replicas, leave).await.map(drop)
    }
}
