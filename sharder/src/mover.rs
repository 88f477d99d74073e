//! The one routine that sends rows to other containers, for cleaving, shrinking and misplaced rows.
//!
//! It holds a few pages at a time, whatever the size of the container.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::future::ready;
use std::pin::pin;

use bytes::Bytes;
use futures::future::join_all;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use spinetail_client::internal::{Failure, ListingName, Replicas};
use spinetail_index::wire::{items_json, to_json};
use spinetail_index::{FeedEntry, RowCursor};
use spinetail_protocol::header;
use spinetail_protocol::http::Method;
use spinetail_protocol::shard::{Bounds, End, ShardRange, ShardState};
use spinetail_runtime::clock;

use crate::error::{Result, ShardError};
use crate::visit::Visit;

/// Enough to keep a destination's writer busy while it syncs, and while the next page is parsed.
const PAGES_IN_FLIGHT: usize = 4;

/// A container that takes rows, and those of its primaries that have missed any.
pub(crate) struct Destination {
    pub range: ShardRange,
    /// How many primaries must take every row. A majority always must.
    quorum: usize,
    /// If so, a replica that goes missing on the way has lost rows, and is not made again.
    is_whole_copy: bool,
    failures: RefCell<BTreeMap<usize, String>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum AfterSending {
    Keep,
    Erase,
}

#[derive(Default)]
pub(crate) struct Moved {
    pub sent: u64,
    /// Rows that no destination covers.
    pub unplaced: u64,
}

impl Destination {
    pub(crate) fn new(range: ShardRange) -> Self {
        Self { range, quorum: 0, is_whole_copy: false, failures: RefCell::default() }
    }

    pub(crate) fn for_whole_copy(range: ShardRange, quorum: usize) -> Self {
        Self { quorum, is_whole_copy: true, ..Self::new(range) }
    }

    pub(crate) fn name(&self) -> ListingName {
        ListingName::of_range(&self.range)
    }

    /// Makes `request` of each primary that has not failed yet, and returns their results. It is
    /// an error if that leaves too few.
    pub(crate) async fn ask<T, E: ToString>(
        &self,
        replicas: &Replicas,
        request: impl AsyncFn(usize) -> Result<T, E>,
    ) -> Result<Vec<T>> {
        let primaries = replicas.primaries().len();
        let check = || {
            let failures = self.failures.borrow();
            if primaries - failures.len() >= self.quorum.clamp(primaries / 2 + 1, primaries) {
                return Ok(());
            }
            let failures = failures.values().cloned().collect::<Vec<_>>().join("; ");
            Err(ShardError::NoQuorum { name: self.range.name.clone(), failures })
        };
        check()?;
        let ask = async |position| {
            let note = |why: E| self.failures.borrow_mut().insert(position, why.to_string());
            request(position).await.map_err(note).ok()
        };
        let sound = (0..primaries).filter(|at| !self.failures.borrow().contains_key(at));
        let results = join_all(sound.map(ask)).await;
        check().map(|()| results.into_iter().flatten().collect())
    }
}

/// As Swift's servers choose it: the first that has the name.
fn route(destinations: &[Destination], name: &str) -> Option<usize> {
    let first = destinations.partition_point(|it| it.range.bounds.end() < End::At(name));
    (first..destinations.len()).find(|&at| destinations[at].range.bounds.contains(name))
}

impl Visit<'_> {
    /// The rows within `bounds` that have changed after `after_sequence`, in the order of their names.
    pub(crate) fn rows_within(
        &self,
        bounds: Bounds,
        after_sequence: u64,
    ) -> impl Stream<Item = Result<Vec<FeedEntry>>> {
        let max_rows = self.sharder.options.cleave_row_batch_size;
        let start = RowCursor::new(bounds, after_sequence);
        let pages = stream::try_unfold(Some(start), move |cursor| async move {
            let Some(cursor) = cursor else { return Ok(None) };
            let page =
                self.sharder.index.rows_between(self.identity(), cursor, max_rows, clock::now());
            Ok(Some(page.await?))
        });
        pages.try_filter(|page| ready(!page.is_empty()))
    }

    /// The same in the order of their changes, which is faster if few have changed. Later changes
    /// than this visit has seen may be left out.
    pub(crate) fn changes_within(
        &self,
        bounds: Bounds,
        after_sequence: u64,
    ) -> impl Stream<Item = Result<Vec<FeedEntry>>> {
        let max_rows = self.sharder.options.cleave_row_batch_size;
        let pages = stream::try_unfold(after_sequence, move |after| async move {
            if after >= self.replica.last_sequence {
                return Ok(None);
            }
            let page =
                self.sharder.index.feed(self.identity(), after, max_rows, clock::now()).await?;
            let last = page.last().map(|entry| entry.sequence);
            Ok(last.map(|last| (page, last)))
        });
        pages.map_ok(move |mut page| {
            page.retain(|entry| bounds.contains(&entry.name));
            page
        })
    }

    /// Sends each row to the first of `destinations` that covers it. One that fails keeps no row
    /// from the others, and makes the outcome an error.
    pub(crate) async fn send_rows(
        &self,
        pages: impl Stream<Item = Result<Vec<FeedEntry>>>,
        destinations: &[Destination],
        then: AfterSending,
    ) -> Result<Moved> {
        let send_page = async |page: Result<Vec<FeedEntry>>| {
            let mut by_destination = BTreeMap::<_, Vec<_>>::new();
            for entry in page? {
                by_destination.entry(route(destinations, &entry.name)).or_default().push(entry);
            }
            let unplaced = by_destination.remove(&None).map_or(0, |rows| rows.len() as u64);
            let mut moved = Moved { sent: 0, unplaced };
            let mut outcome = Ok(());
            for (at, rows) in by_destination.into_iter().filter_map(|(at, rows)| Some((at?, rows)))
            {
                moved.sent += rows.len() as u64;
                outcome = outcome.and(self.send_to(&destinations[at], rows, then).await);
            }
            outcome.map(|()| moved)
        };
        let mut results = pin!(pages.map(send_page).buffer_unordered(PAGES_IN_FLIGHT));
        let mut total = Moved::default();
        let mut outcome = Ok(());
        while let Some(result) = results.next().await {
            match result {
                Ok(moved) => {
                    total.sent += moved.sent;
                    total.unplaced += moved.unplaced;
                }
                Err(error @ ShardError::NoQuorum { .. }) if destinations.len() > 1 => {
                    outcome = Err(error);
                }
                Err(error) => return Err(error),
            }
        }
        outcome.map(|()| total)
    }

    async fn send_to(
        &self,
        destination: &Destination,
        rows: Vec<FeedEntry>,
        then: AfterSending,
    ) -> Result<()> {
        let sequences = rows.iter().map(|entry| entry.sequence).collect();
        let body: Bytes = self.sharder.workers.run(move || to_json(&items_json(rows))).await.into();
        let replicas =
            self.replicas_of(&destination.name())?.with_header(header::TIMESTAMP, clock::now());
        let update = |position| replicas.request(position, Method::Update, "", body.clone());
        let may_create = !destination.is_whole_copy && destination.name() != self.root();
        let send = async |position| match update(position).await {
            Err(failure) if failure.is_not_found() && may_create => {
                self.create_replica(&replicas, position, &destination.range).await?;
                update(position).await
            }
            outcome => outcome,
        };
        destination.ask(&replicas, send).await?;
        if then == AfterSending::Erase {
            self.sharder.index.erase_rows(self.identity(), sequences, clock::now()).await?;
        }
        Ok(())
    }

    /// Creates one replica of a shard, as one that still awaits its rows.
    pub(crate) async fn create_replica(
        &self,
        replicas: &Replicas,
        position: usize,
        range: &ShardRange,
    ) -> Result<(), Failure> {
        let creating =
            replicas.clone().creating_shard(&self.root(), self.root_instance(), self.policy);
        let created = ShardRange { state: ShardState::Created, ..range.clone() };
        creating.put_ranges_to(position, &[created]).await.map(drop)
    }
}
