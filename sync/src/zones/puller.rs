//! Works off the log that a peer keeps for this zone.

use std::collections::BTreeMap;

use futures::{StreamExt, stream};
use spinetail_client::Error;
use spinetail_client::internal::{ListingName, Note, Replicas, Shard};
use spinetail_ring::RingDevice;
use spinetail_runtime::Tally;

use super::feed::{Feed, Progress};
use super::log::{Event, last_deletion, log_for};
use super::view::View;
use super::{PeerZone, Setback};

const CONCURRENT_SHARDS: usize = 4;
const CONCURRENT_NAMES: usize = 2;

/// How far a look at one name has come.
#[derive(Default)]
struct Visit {
    tally: Tally,
    /// The peer's replicas that have been followed to their ends.
    drained: Vec<String>,
    /// Whether those are all that the peer has.
    is_whole: bool,
    is_unfinished: bool,
}

impl Visit {
    fn has_applied(&self, event: &Event) -> bool {
        !matches!(event, Event::Write(replica) if !self.is_whole && !self.drained.contains(replica))
    }
}

pub(super) fn by_name(notes: Vec<Note>) -> BTreeMap<ListingName, Vec<Note>> {
    let mut by_name = BTreeMap::<_, Vec<_>>::new();
    notes.into_iter().for_each(|note| by_name.entry(note.name.clone()).or_default().push(note));
    by_name
}

/// A shard of the peer's log. It is dealt out among our nodes as its twin in our own log is.
pub(super) struct PeerShard {
    pub log: Shard,
    pub twin: Shard,
}

impl PeerZone<'_> {
    /// Those in which this node has a share.
    pub(super) fn shards(
        &self,
        is_own: &dyn Fn(&RingDevice) -> bool,
    ) -> Result<Vec<PeerShard>, Error> {
        let pairs = log_for(self.remote, self.zone)
            .shards()?
            .into_iter()
            .zip(log_for(self.local, self.peer).shards()?);
        Ok(pairs
            .map(|(log, twin)| PeerShard { log, twin })
            .filter(|it| it.twin.has_primary(is_own))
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
            tally = Tally { failed: 0, ..tally } + passes.iter().map(|(tally, ..)| *tally).sum();
            if let Some(error) = passes.iter().find_map(|(.., outcome)| outcome.as_ref().err()) {
                tally += Tally::failure(format_args!(
                    "can't work off all of zone {}'s log: {error}",
                    self.peer
                ));
            }
            if !passes.iter().any(|(_, is_unfinished, _)| *is_unfinished) {
                return tally;
            }
        }
    }

    /// Also returns whether a container has more to copy than one turn allows.
    async fn pull_shard(
        &self,
        shard: &PeerShard,
        is_own: &dyn Fn(&RingDevice) -> bool,
    ) -> (Tally, bool, Result<(), Error>) {
        let mut tally = Tally::default();
        let mut is_unfinished = false;
        let pull_page = async |notes| {
            let visits = stream::iter(by_name(shard.twin.share(notes, is_own).await))
                .map(|(name, notes)| self.apply(&shard.log, name, notes));
            for visit in visits.buffer_unordered(CONCURRENT_NAMES).collect::<Vec<_>>().await {
                tally += visit.tally;
                is_unfinished |= visit.is_unfinished;
            }
        };
        let outcome = shard.log.for_each_page(pull_page).await;
        (tally, is_unfinished, outcome)
    }

    async fn apply(&self, shard: &Shard, name: ListingName, mut notes: Vec<Note>) -> Visit {
        let mut visit = Visit::default();
        let apply = async {
            let events: Vec<_> = notes
                .iter()
                .map(|note| Event::parse(&note.topic))
                .collect::<Result<_, _>>()
                .map_err(Error::Invalid)?;
            let setback = Box::pin(self.visit(&name, &events, &mut visit)).await?;
            let mut events = events.iter();
            notes.retain(|_| events.next().is_some_and(|event| visit.has_applied(event)));
            shard.remove(&notes).await?;
            visit.tally.done += notes.len() as u64;
            setback.map_or(Ok(()), Err)
        };
        if let Err(why) = apply.await {
            visit.tally += Tally::failure(format_args!(
                "{name} is not in sync with zone {} yet: {why}",
                self.peer
            ));
        }
        visit
    }

    /// Success means that the name's history is merged. It comes with what held a feed back, if anything did.
    async fn visit(
        &self,
        name: &ListingName,
        events: &[Event],
        visit: &mut Visit,
    ) -> Result<Option<Setback>, Setback> {
        let answers = Replicas::of(self.remote, name)?.states().await;
        let states = answers.0.clone();
        let mut setback = answers.failures().next().cloned().map(Setback::from);
        let remote = View::new(answers.of_majority()?.into_iter().flatten());
        let local = if name.is_account() {
            self.sync_account(name, &remote, last_deletion(events)).await.map(|_| None)?
        } else {
            self.sync_container(name, &remote, last_deletion(events)).await?
        };
        for (primary, state) in states.iter().enumerate() {
            let Ok(Some(state)) = state else { continue };
            let progress = match local
                .as_ref()
                .filter(|_| state.history.instance == remote.history.instance)
            {
                Some(local) => {
                    Feed { link: self, name, local, source: (state, primary) }
                        .follow(&mut visit.tally)
                        .await
                }
                None => Ok(Progress::Drained),
            };
            match progress {
                Ok(Progress::Drained) => visit.drained.push(state.id.clone()),
                Ok(Progress::Unfinished) => {
                    visit.is_unfinished = true;
                    return Ok(None);
                }
                Err(error) => setback = Some(error),
            }
        }
        visit.is_whole = setback.is_none();
        Ok(setback.filter(|_| !events.iter().all(|event| visit.has_applied(event))))
    }
}
