//! Works off the log that a peer keeps for this zone.

use std::collections::{BTreeMap, BTreeSet};

use futures::{StreamExt, stream};
use spinetail_client::Error;
use spinetail_client::internal::{Failure, ListingName, QueueEntry, Replicas, Shard};
use spinetail_protocol::Timestamp;
use spinetail_protocol::call::State;
use spinetail_ring::RingDevice;
use spinetail_runtime::Tally;

use super::deletion;
use super::error::ZoneError;
use super::feed::{Feed, Progress};
use super::log::{Event, last_deletion, log_for, written_shards};
use super::merged_state::MergedState;
use super::peer_zone::PeerZone;
use super::shards::has_rows_of;

const CONCURRENT_SHARDS: usize = 4;
const CONCURRENT_NAMES: usize = 2;

/// How far the sync of one name has come.
#[derive(Default)]
struct NameSync {
    tally: Tally,
    /// The peer's replicas that have been followed to their ends.
    drained: Vec<String>,
    /// Whether those include all that the peer has of the name itself.
    is_whole: bool,
    /// The shards of which they include all.
    whole_shards: Vec<ListingName>,
    is_unfinished: bool,
}

impl NameSync {
    /// Follows the feed of each replica in `states`, until one is unfinished. A replica for which
    /// `feed` gives none has nothing to copy. Returns an error that held a feed back.
    async fn follow<'f>(
        &mut self,
        states: &'f [Result<Option<State>, Failure>],
        feed: impl Fn(usize, &'f State) -> Option<Feed<'f>>,
    ) -> Option<ZoneError> {
        let mut failure = None;
        for (primary, state) in states.iter().enumerate() {
            let Ok(Some(state)) = state else { continue };
            let progress = match feed(primary, state) {
                Some(feed) => feed.follow(&mut self.tally).await,
                None => Ok(Progress::Drained),
            };
            match progress {
                Ok(Progress::Drained) => self.drained.push(state.id.clone()),
                Ok(Progress::Unfinished) => {
                    self.is_unfinished = true;
                    break;
                }
                Err(error) => failure = Some(error),
            }
        }
        failure
    }

    fn has_applied(&self, event: &Event) -> bool {
        match event {
            Event::Write(replica) => self.is_whole || self.drained.contains(replica),
            Event::ShardWrite { shard, replica } => {
                self.whole_shards.contains(shard) || self.drained.contains(replica)
            }
            Event::Remove(_) | Event::Delete(_) => true,
        }
    }
}

pub(super) fn by_name(notes: Vec<QueueEntry>) -> BTreeMap<ListingName, Vec<QueueEntry>> {
    let mut by_name = BTreeMap::<_, Vec<_>>::new();
    notes.into_iter().for_each(|note| by_name.entry(note.name.clone()).or_default().push(note));
    by_name
}

/// A shard of the peer's log. The primaries of `own`, the shard of the same number in our log,
/// divide its entries among them.
pub(super) struct PeerShard {
    pub log: Shard,
    pub own: Shard,
}

struct ShardResult {
    tally: Tally,
    /// A container has more to copy, so the shard needs another round.
    is_unfinished: bool,
    /// Whether all of the shard could be read.
    outcome: Result<(), Error>,
}

impl PeerZone<'_> {
    /// The shards that this node works on.
    pub(super) fn shards(
        &self,
        is_own: &dyn Fn(&RingDevice) -> bool,
    ) -> Result<Vec<PeerShard>, Error> {
        let pairs = log_for(self.remote, self.zone)
            .shards()?
            .into_iter()
            .zip(log_for(self.local, self.peer).shards()?);
        Ok(pairs
            .map(|(log, own)| PeerShard { log, own })
            .filter(|it| it.own.has_primary(is_own))
            .collect())
    }

    /// Applies this node's share of the log. Counts entries and objects.
    pub async fn pull(&self, is_own: &dyn Fn(&RingDevice) -> bool) -> Tally {
        let mut tally = Tally::default();
        loop {
            let shards = match self.shards(is_own) {
                Ok(shards) => shards,
                Err(error) => {
                    return tally
                        + Tally::failure(format_args!(
                            "can't sync with zone {}: {error}",
                            self.peer
                        ));
                }
            };
            let passes = stream::iter(&shards).map(|shard| self.pull_shard(shard, is_own));
            let passes: Vec<_> = passes.buffer_unordered(CONCURRENT_SHARDS).collect().await;
            // Only the last round's failures are left for a later pass.
            tally = Tally { failed: 0, ..tally } + passes.iter().map(|pass| pass.tally).sum();
            if let Some(error) = passes.iter().find_map(|pass| pass.outcome.as_ref().err()) {
                tally += Tally::failure(format_args!(
                    "can't work off all of zone {}'s log: {error}",
                    self.peer
                ));
            }
            if !passes.iter().any(|pass| pass.is_unfinished) {
                return tally;
            }
        }
    }

    /// Works off this node's share of one shard.
    async fn pull_shard(
        &self,
        shard: &PeerShard,
        is_own: &dyn Fn(&RingDevice) -> bool,
    ) -> ShardResult {
        let mut tally = Tally::default();
        let mut is_unfinished = false;
        let pull_page = async |notes| {
            let syncs = stream::iter(by_name(shard.own.share(notes, is_own).await))
                .map(|(name, notes)| self.apply(&shard.log, name, notes));
            for sync in syncs.buffer_unordered(CONCURRENT_NAMES).collect::<Vec<_>>().await {
                tally += sync.tally;
                is_unfinished |= sync.is_unfinished;
            }
        };
        let outcome = shard.log.for_each_page(pull_page).await;
        ShardResult { tally, is_unfinished, outcome }
    }

    async fn apply(
        &self,
        shard: &Shard,
        name: ListingName,
        mut notes: Vec<QueueEntry>,
    ) -> NameSync {
        let mut sync = NameSync::default();
        let apply = async {
            let events: Vec<_> = notes
                .iter()
                .map(|note| Event::parse(&note.topic))
                .collect::<Result<_, _>>()
                .map_err(Error::Invalid)?;
            let failure = Box::pin(self.sync_name(&name, &events, &mut sync)).await?;
            let mut events = events.iter();
            notes.retain(|_| events.next().is_some_and(|event| sync.has_applied(event)));
            shard.remove(&notes).await?;
            sync.tally.done += notes.len() as u64;
            failure.map_or(Ok(()), Err)
        };
        if let Err(why) = apply.await {
            sync.tally += Tally::failure(format_args!(
                "{name} is not in sync with zone {} yet: {why}",
                self.peer
            ));
        }
        sync
    }

    /// Merges the name's history, and then follows its feeds. An error in the merge is returned as
    /// `Err`. An error that held a feed back is returned as `Ok(Some(..))`.
    async fn sync_name(
        &self,
        name: &ListingName,
        events: &[Event],
        sync: &mut NameSync,
    ) -> Result<Option<ZoneError>, ZoneError> {
        let answers = Replicas::of(self.remote, name)?.states().await;
        let states = answers.0.clone();
        let mut failure = answers.failures().next().cloned().map(ZoneError::from);
        let remote = MergedState::new(answers.of_majority()?.into_iter().flatten());
        let local = if name.is_account() {
            self.sync_account(name, &remote, last_deletion(events)).await.map(|_| None)?
        } else {
            self.sync_container(name, &remote, last_deletion(events)).await?
        };
        let is_current = |state: &State| state.history.instance == remote.history.instance;
        let feed = |primary, source| {
            let local = local.as_ref().filter(|_| is_current(source))?;
            Some(Feed { zone: self, name, local, shard: None, source, primary })
        };
        failure = sync.follow(&states, feed).await.or(failure);
        if sync.is_unfinished {
            return Ok(None);
        }
        sync.is_whole = failure.is_none();
        let shards = written_shards(events);
        if !shards.is_empty() {
            let instance = remote.history.instance.max(last_deletion(events));
            let synced = self.sync_shards(name, &remote, instance, local, shards, sync).await;
            failure = synced.err().or(failure);
        }
        Ok(failure.filter(|_| !events.iter().all(|event| sync.has_applied(event))))
    }

    /// Follows the feeds of `shards`. Each that fails holds up no other.
    async fn sync_shards(
        &self,
        name: &ListingName,
        remote: &MergedState,
        remote_instance: Timestamp,
        local: Option<MergedState>,
        shards: BTreeSet<&ListingName>,
        sync: &mut NameSync,
    ) -> Result<(), ZoneError> {
        let local = match local {
            Some(local) => Some(self.renew_round(name, &local).await?),
            None => None,
        };
        let may_be_revived = deletion::is_unresolved(&remote.history)
            && remote.states.iter().any(|state| state.history.witnessed_deletion());
        let mut outcome = Ok(());
        for shard in shards {
            let answers = Replicas::of(self.remote, shard)?.states().await;
            let has_rows = |state: &State| has_rows_of(name, remote_instance, shard, state);
            // The root may have taken a DELETE by stale totals, which any shard's rows will undo.
            let must_wait = |state: &State| has_rows(state) && (state.rows > 0 || may_be_revived);
            if local.is_none() && answers.given().flatten().any(must_wait) {
                continue;
            }
            let feed = |primary, source| {
                let local = local.as_ref().filter(|_| has_rows(source))?;
                let shard = Some(self.source_shard(shard, local));
                Some(Feed { zone: self, name, local, shard, source, primary })
            };
            let unanswered = answers.failures().next().cloned().map(ZoneError::from);
            match sync.follow(&answers.0, feed).await.or(unanswered) {
                Some(error) => outcome = Err(error),
                None if sync.is_unfinished => break,
                None => sync.whole_shards.push(shard.clone()),
            }
        }
        outcome
    }
}
