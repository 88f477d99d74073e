//! Following the change feed of one of a peer's replicas. From its start, that is a full sync.
//!
//! Each page is compared with this zone's rows first. So a change that the peer got from here is
//! not copied back, and neither is one that another replica's feed has brought already.

use std::collections::BTreeMap;

use futures::{StreamExt, stream};
use spinetail_client::internal::{ListingName, Replicas, ShardMap};
use spinetail_protocol::Timestamp;
use spinetail_protocol::call::{Call, Change, Row, State};
use spinetail_runtime::Tally;

use super::error::ZoneError;
use super::merged_state::MergedState;
use super::object::is_newer;
use super::peer_zone::PeerZone;

pub(super) const FEED_PREFIX: &str = "zone/";
/// Starts the key under which a peer's shard keeps a reader's place in its feed.
const READER_PREFIX: &str = "reader/";
/// After this many pages with changes, other containers go first.
const MAX_PAGES_PER_CALL: usize = 20;

pub(super) fn has_followed_any(state: &State) -> bool {
    state.feeds.keys().any(|feed| feed.starts_with(FEED_PREFIX))
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Progress {
    Drained,
    Unfinished,
}

/// A shard of the peer's container. `shards` explains the round.
#[derive(Clone, Copy)]
pub(super) struct SourceShard<'a> {
    pub name: &'a ListingName,
    pub round: u64,
}

pub(super) struct Feed<'a> {
    pub zone: &'a PeerZone<'a>,
    pub name: &'a ListingName,
    pub local: &'a MergedState,
    /// `None` for a feed of the container itself.
    pub shard: Option<SourceShard<'a>>,
    /// The state of the peer's replica.
    pub source: &'a State,
    /// That replica's position among the peer's primaries.
    pub primary: usize,
}

/// What the replicas of one listing here have of a changed name.
struct Known {
    /// Whether most of them have the change, or something newer.
    is_current: bool,
    newest: Option<Row>,
}

fn newest_of(rows: impl Iterator<Item = Row>) -> Option<Row> {
    rows.max_by_key(|row| (row.data_at, row.meta_at))
}

impl Known {
    /// Each of `listings` is one replica's answer, and has the name's row at `at`.
    fn of(change: &Row, listings: &[Vec<Option<Row>>], at: usize, replicas: &Replicas) -> Self {
        let rows = || listings.iter().map(|rows| rows.get(at).copied().flatten());
        let holders = rows().filter(|row| !is_newer(change, row.as_ref())).count();
        Self {
            is_current: 2 * holders > replicas.primaries().len(),
            newest: newest_of(rows().flatten()),
        }
    }
}

impl Feed<'_> {
    fn key(&self) -> String {
        let PeerZone { zone, peer, .. } = self.zone;
        let id = &self.source.id;
        match self.shard {
            Some(SourceShard { round, .. }) => format!("{READER_PREFIX}{zone}/{round}/{id}"),
            None => format!("{FEED_PREFIX}{peer}/{id}"),
        }
    }

    pub(super) fn cursor(&self) -> u64 {
        match self.shard {
            Some(_) => self.source.feeds.get(&self.key()).copied().unwrap_or(0),
            None => self.local.cursor(&self.key()),
        }
    }

    fn source_replicas(&self) -> Result<Replicas, ZoneError> {
        Ok(Replicas::of(self.zone.remote, self.shard.map_or(self.name, |shard| shard.name))?)
    }

    /// Empty at the end, or if the replica has been retired or replaced.
    pub(super) async fn page(&self, after: u64) -> Result<Vec<Change>, ZoneError> {
        let state = self.source;
        if after >= state.last_sequence {
            return Ok(Vec::new());
        }
        let call = Call::Feed { id: state.id.clone(), after };
        let page: Option<_> = self.source_replicas()?.call_one(self.primary, &call).await?;
        Ok(page.unwrap_or_default())
    }

    /// Copies what the replica had when its state was read, and counts the objects in `tally`.
    /// One that fails holds the cursor back, but not the objects after it.
    pub(super) async fn follow(&self, tally: &mut Tally) -> Result<Progress, ZoneError> {
        let replicas = Replicas::of(self.zone.local, self.name)?;
        let mut after = self.cursor();
        let mut failure = None;
        let mut busy_pages = 0;
        while busy_pages < MAX_PAGES_PER_CALL {
            let page = self.page(after).await?;
            let Some(last) = page.last().map(|change| change.sequence).filter(|last| *last > after)
            else {
                return failure.map_or(Ok(Progress::Drained), Err);
            };
            let Some(missing) = self.missing_changes(&replicas, page).await? else {
                return Ok(Progress::Drained);
            };
            let wanted = missing.len();
            let copied_before = tally.done;
            let copy = async |change: Change, known: Option<Row>| {
                self.zone.copy(self.name, self.local.history.policy, &change, known).await
            };
            let mut copies = stream::iter(missing)
                .map(|(change, known)| copy(change, known))
                .buffer_unordered(self.zone.concurrency);
            while let Some(copied) = copies.next().await {
                copied.map_or_else(|error| failure = Some(error), |()| tally.done += 1);
            }
            match failure.take() {
                None if !self.advance(&replicas, last).await? => return Ok(Progress::Drained),
                // With nothing getting through, the rest would fail alike.
                Some(error) if wanted > self.zone.concurrency && tally.done == copied_before => {
                    return Err(error);
                }
                left => failure = left,
            }
            // Pages do not count while a failure holds the cursor back. Otherwise every call would
            // stop at the same page, and never reach the rows after it.
            busy_pages += usize::from(wanted > 0 && failure.is_none());
            after = last;
        }
        Ok(Progress::Unfinished)
    }

    /// The changes that most replicas here lack, each with the newest row that any has instead.
    /// `None` if the instance here is gone or remove-only.
    async fn missing_changes(
        &self,
        replicas: &Replicas,
        page: Vec<Change>,
    ) -> Result<Option<Vec<(Change, Option<Row>)>>, ZoneError> {
        let instance = self.local.history.instance;
        let policy = self.local.history.policy;
        let names = page.iter().map(|change| change.name.clone()).collect();
        let Some(listings) = self
            .call_in_use::<Vec<Option<Row>>>(replicas, &Call::Rows { instance, policy, names })
            .await?
        else {
            return Ok(None);
        };
        let known = |at: usize| Known::of(&page[at].row, &listings, at, replicas);
        let mut known: Vec<_> = (0..page.len()).map(known).collect();
        self.add_known_in_shards(&page, &mut known).await?;
        let missing = page.into_iter().zip(known).filter(|(_, known)| !known.is_current);
        Ok(Some(missing.map(|(change, known)| (change, known.newest)).collect()))
    }

    /// While a container here is sharding, a name's row may be in the root, its shard, or both.
    async fn add_known_in_shards(
        &self,
        page: &[Change],
        known: &mut [Known],
    ) -> Result<(), ZoneError> {
        let shard_map = ShardMap::fresh(self.zone.local, self.name).await?;
        let mut by_shard = BTreeMap::<_, Vec<_>>::new();
        for (at, change) in page.iter().enumerate().filter(|(at, _)| !known[*at].is_current) {
            if let Some(shard) = shard_map.shard_for(&change.name) {
                by_shard.entry(shard).or_default().push(at);
            }
        }
        for (shard, positions) in by_shard {
            let replicas = Replicas::of(self.zone.local, &shard)?;
            let names = positions.iter().map(|&at| page[at].name.clone()).collect();
            let policy = self.local.history.policy;
            let call = Call::Rows { instance: Timestamp::ZERO, policy, names };
            let answers = replicas.call::<Option<Vec<Option<Row>>>>(&call).await.of_majority()?;
            let listings = Vec::from_iter(answers.into_iter().flatten());
            for (asked, at) in positions.into_iter().enumerate() {
                let in_shard = Known::of(&page[at].row, &listings, asked, &replicas);
                let newest = newest_of(known[at].newest.into_iter().chain(in_shard.newest));
                known[at] = Known { newest, ..in_shard };
            }
        }
        Ok(())
    }

    async fn advance(&self, replicas: &Replicas, sequence: u64) -> Result<bool, ZoneError> {
        let call = |instance| Call::Advance { instance, feed: self.key(), sequence };
        if self.shard.is_some() {
            let call = call(self.source.history.instance);
            let state: Option<State> =
                self.source_replicas()?.call_one(self.primary, &call).await?;
            return Ok(state.is_some());
        }
        Ok(self.call_in_use::<State>(replicas, &call(self.local.history.instance)).await?.is_some())
    }

    /// The answers of a majority of the replicas, or `None` if the instance has been retired. A
    /// replica that is silent, or merely deleted, does not show a retirement.
    async fn call_in_use<T: serde::de::DeserializeOwned>(
        &self,
        replicas: &Replicas,
        call: &Call,
    ) -> Result<Option<Vec<T>>, ZoneError> {
        match replicas.call::<Option<T>>(call).await.of_majority() {
            Ok(answers) => Ok(Some(answers.into_iter().flatten().collect())),
            Err(_)
                if MergedState::of(replicas).await?.history.instance
                    > self.local.history.instance =>
            {
                Ok(None)
            }
            Err(error) => Err(error.into()),
        }
    }
}
