//! How far a zone is behind a peer.

use spinetail_client::Error;
use spinetail_client::internal::{ListingName, QueueEntry, Replicas};
use spinetail_protocol::Timestamp;
use spinetail_ring::RingDevice;

use super::error::ZoneError;
use super::feed::Feed;
use super::log::{Event, written_shards};
use super::merged_state::MergedState;
use super::peer_zone::PeerZone;
use super::puller::by_name;

/// In each shard, the containers whose feeds are looked into.
const PROBES_PER_SHARD: usize = 4;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Lag {
    /// The accounts and containers that have an entry in the log.
    pub names: u64,
    /// When the oldest change that waits was made.
    pub since: Option<Timestamp>,
}

impl Lag {
    fn note(&mut self, time: Option<Timestamp>) {
        self.since = self.since.into_iter().chain(time).min();
    }
}

impl PeerZone<'_> {
    /// Measures the lag in the shards of the log that this node works on.
    pub async fn lag(&self, is_own: &dyn Fn(&RingDevice) -> bool) -> Result<Lag, Error> {
        let mut lag = Lag::default();
        for shard in self.shards(is_own)? {
            let mut probes = 0..PROBES_PER_SHARD;
            let measure = async |notes: Vec<QueueEntry>| {
                for (name, notes) in by_name(notes) {
                    lag.names += 1;
                    lag.note(notes.iter().map(|note| note.at).min());
                    // A busy container's entry is replaced by each write, so only its feed shows
                    // how long it has waited.
                    let events = notes.iter().filter_map(|note| Event::parse(&note.topic).ok());
                    let events = Vec::from_iter(events);
                    let shards = written_shards(&events).into_iter().map(Some);
                    for shard in shards.chain([None]).filter(|_| !name.is_account()) {
                        if probes.next().is_some() {
                            let first = self.first_waiting_change(&name, shard).await;
                            lag.note(first.unwrap_or_default());
                        }
                    }
                }
            };
            shard.log.for_each_page(measure).await?;
        }
        Ok(lag)
    }

    async fn first_waiting_change(
        &self,
        name: &ListingName,
        shard: Option<&ListingName>,
    ) -> Result<Option<Timestamp>, ZoneError> {
        let local = &MergedState::of(&Replicas::of(self.local, name)?).await?;
        let mut lag = Lag::default();
        let states = Replicas::of(self.remote, shard.unwrap_or(name))?.states().await;
        let shard = shard.map(|shard| self.source_shard(shard, local));
        for (primary, state) in states.0.iter().enumerate() {
            let Ok(Some(state)) = state else { continue };
            let feed = Feed { zone: self, name, local, shard, source: state, primary };
            let first = feed.page(feed.cursor()).await?.first().map(|change| change.sequence);
            lag.note(first.and_then(|ticks| Timestamp::from_parts(ticks, 0)));
        }
        Ok(lag.since)
    }
}
