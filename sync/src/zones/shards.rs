//! Following the feeds of a peer's shards. Zones shard independently, so only their objects are
//! compared and copied, under the root's name.
//!
//! A container remembers its place in only 128 feeds. So the place in a shard's feed is kept by that
//! shard, under a key that includes the *round*: the time at which the container here began to
//! follow the peer's shards. A container that is lost or retired here thus starts again.

use spinetail_client::internal::{ListingName, Replicas, ShardBinding};
use spinetail_protocol::Timestamp;
use spinetail_protocol::call::{Call, State};
use spinetail_runtime::clock;

use super::error::ZoneError;
use super::feed::{FEED_PREFIX, SourceShard};
use super::merged_state::MergedState;
use super::peer_zone::PeerZone;

/// Whether a replica of the peer's `shard` has rows of `root` as it stands since `instance`.
pub(super) fn has_rows_of(
    root: &ListingName,
    instance: Timestamp,
    shard: &ListingName,
    state: &State,
) -> bool {
    let binding = ShardBinding::of_stamped(shard, &state.history.metadata);
    !state.is_deleted
        && state.history.instance.is_zero()
        && binding.is_some_and(|binding| binding.root == *root && !binding.is_retired_by(instance))
}

impl PeerZone<'_> {
    fn round_key(&self) -> String {
        format!("{FEED_PREFIX}{}/shards", self.peer)
    }

    /// The round is zero if none has begun.
    pub(super) fn source_shard<'s>(
        &self,
        name: &'s ListingName,
        local: &MergedState,
    ) -> SourceShard<'s> {
        SourceShard { name, round: local.cursor(&self.round_key()) }
    }

    /// Begins a round, or keeps the present one from being reclaimed. Returns the container's state
    /// after that.
    pub(super) async fn renew_round(
        &self,
        root: &ListingName,
        local: &MergedState,
    ) -> Result<MergedState, ZoneError> {
        let feed = self.round_key();
        let round = Some(local.cursor(&feed)).filter(|round| *round > 0);
        let sequence = round.unwrap_or_else(|| clock::now().ticks());
        let call = Call::Advance { instance: local.history.instance, feed, sequence };
        Ok(MergedState::after(&Replicas::of(self.local, root)?, &call).await?)
    }
}
