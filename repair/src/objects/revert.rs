//! Taking a handoff home, and removing it.
//!
//! An acknowledgement alone removes nothing. After the push each home is offered the objects
//! again, and only those versions go of which it then wants no part.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use futures::future::join_all;
use spinetail_protocol::Suffix;
use spinetail_runtime::{Tally, clock};
use spinetail_store::{ObjectKey, ObjectVersions, Removal, StoreError};

use super::admission::Closed;
use super::batches::Batches;
use super::cargo::Item;
use super::pass::{Pass, Route};
use super::peer::Fault;
use super::{Lease, PartitionKey};

/// An object may have several fragments of one index, and a session carries only one of them.
const MAX_ROUNDS: usize = 4;
const OVERDUE_PAUSE: Duration = Duration::from_millis(500);

/// A cargo that this device holds for others.
pub(super) struct Handoff {
    pub homes: Vec<Route>,
    suffixes: Vec<Suffix>,
    /// The device is a primary of the partition, but for another fragment index.
    is_on_primary: bool,
    pushes_left: Cell<usize>,
    /// The homes that are worth asking for a confirmation.
    reached: RefCell<Vec<Route>>,
}

impl Handoff {
    pub(super) fn new(
        homes: Vec<Route>,
        suffixes: Vec<Suffix>,
        is_on_primary: bool,
    ) -> Option<Self> {
        let pushes_left = Cell::new(homes.len());
        let reached = RefCell::default();
        (!homes.is_empty() && !suffixes.is_empty()).then_some(Self {
            homes,
            suffixes,
            is_on_primary,
            pushes_left,
            reached,
        })
    }

    pub(super) fn is_pushed(&self) -> bool {
        self.pushes_left.get() == 0
    }
}

/// The outcome of one round of confirmations.
#[derive(Default)]
struct Round {
    tally: Tally,
    unconfirmed: usize,
    /// Removing a fragment has uncovered another.
    has_more: bool,
}

impl Pass<'_> {
    pub(super) async fn push_home(&self, handoff: &Handoff, home: &Route) -> Tally {
        let (tally, is_reached) = self.push_all(handoff, home).await;
        handoff.reached.borrow_mut().extend(is_reached.then(|| home.clone()));
        handoff.pushes_left.update(|left| left - 1);
        tally
    }

    async fn push_all(&self, handoff: &Handoff, home: &Route) -> (Tally, bool) {
        let mut tally = Tally::default();
        match home.peer.visit(async || self.push(home, &handoff.suffixes, &mut tally).await).await {
            Ok(()) => (tally, true),
            // A home that refuses one object may well have taken the others.
            Err(fault) => (tally + home.fault(&fault), matches!(fault, Fault::Said(_))),
        }
    }

    /// Removes what the homes have confirmed, once every push has ended.
    pub(super) async fn settle(&self, handoff: &Handoff) -> Tally {
        let homes = handoff.reached.take();
        if homes.len() < self.confirmations_needed(handoff) {
            return Tally::default();
        }
        let lease = self.room_to_settle(&homes).await;
        Box::pin(self.settle_in_rounds(handoff, &homes, &lease)).await
    }

    /// While a home is overdue with one confirmation, its other handoffs wait here, where they
    /// hold no room, no batch and no closed shelf.
    async fn room_to_settle(&self, homes: &[Route]) -> Lease {
        loop {
            let lease = Lease::of(&[&self.settling]).await;
            if !homes.iter().any(|home| home.peer.is_overdue()) {
                return lease;
            }
            drop(lease);
            clock::sleep(OVERDUE_PAUSE).await;
        }
    }

    async fn settle_in_rounds(&self, handoff: &Handoff, homes: &[Route], lease: &Lease) -> Tally {
        let partition = handoff.homes[0].partition;
        let mut tally = Tally::default();
        for _ in 0..MAX_ROUNDS {
            let round = match self.remove_confirmed(handoff, homes, lease).await {
                Ok(round) => round,
                Err(why) => {
                    return tally
                        + Tally::failure(format_args!("handoff {partition} stays: {why}"));
                }
            };
            tally += round.tally;
            if round.has_more {
                let pushes = homes.iter().map(|home| home.peer.owing(self.push_all(handoff, home)));
                let pushes = lease.awaiting(join_all(pushes)).await;
                tally += pushes.into_iter().map(|(tally, _)| tally).sum();
                continue;
            } else if round.unconfirmed > 0 {
                let count = round.unconfirmed;
                tally +=
                    Tally::failure(format_args!("{count} objects stay in handoff {partition}"));
            }
            break;
        }
        tally
    }

    fn confirmations_needed(&self, handoff: &Handoff) -> usize {
        self.options.handoff_delete.unwrap_or(usize::MAX).clamp(1, handoff.homes.len())
    }

    async fn remove_confirmed(
        &self,
        handoff: &Handoff,
        homes: &[Route],
        lease: &Lease,
    ) -> Result<Round, String> {
        let Route { partition, cargo, .. } = handoff.homes[0];
        let device = self.device.clone();
        let policy = self.policy.index;
        let shelf = PartitionKey { device, policy, partition, index: cargo.index() };
        let closed = self.admission.close(&shelf).await.ok_or("a peer is writing to it")?;
        let mut batches = Batches::new(&**self.engine, partition, cargo, &handoff.suffixes);
        let mut round = Round::default();
        let mut is_empty = true;
        while let Some(mut items) = batches.next().await.map_err(|error| error.to_string())? {
            is_empty = false;
            items.retain(|item| !self.may_await_commit(item));
            let offered = items.len();
            let confirmed =
                lease.awaiting(self.confirmed(handoff, homes, items, &mut round.tally)).await;
            if !self.ring_is_current() {
                return Ok(Round { tally: round.tally, ..Round::default() });
            }
            self.remove(handoff, &confirmed, &closed).await.map_err(|error| error.to_string())?;
            round.tally.done += confirmed.len() as u64;
            round.unconfirmed += offered - confirmed.len();
            let mut staying = confirmed.iter().flat_map(Item::other_content);
            round.has_more |= staying.any(|version| version.fragment_index() == cargo.index());
        }
        if is_empty && cargo.index().is_some() {
            // The cached hashes named an index that is not here, perhaps in place of one that is.
            let forgotten = self.engine.invalidate(partition, handoff.suffixes.clone()).await;
            forgotten.map_err(|error| error.to_string())?;
        }
        Ok(round)
    }

    /// Removing a fragment between its two phases would fail the client's upload. A long upload's
    /// timestamp is old by then.
    fn may_await_commit(&self, item: &Item) -> bool {
        let is_recent = clock::now().since(item.version.timestamp) < self.commit_window;
        !item.offer.durable && (is_recent || (self.is_being_written)(item.offer.hash))
    }

    /// Those of `items` that enough homes have in full.
    async fn confirmed(
        &self,
        handoff: &Handoff,
        homes: &[Route],
        mut items: Vec<Item>,
        tally: &mut Tally,
    ) -> Vec<Item> {
        if items.is_empty() {
            return items;
        }
        let asks = homes.iter().map(|home| {
            home.peer.owing(home.peer.visit(async || self.lacking(home, &items).await))
        });
        let mut answers = Vec::new();
        for (home, answer) in homes.iter().zip(join_all(asks).await) {
            answers.extend(answer.map_err(|fault| *tally += home.fault(&fault)));
        }
        items.retain(|item| {
            let confirming = answers.iter().filter(|wants| !wants.contains_key(&item.offer.hash));
            confirming.count() >= self.confirmations_needed(handoff)
        });
        items
    }

    async fn remove(
        &self,
        handoff: &Handoff,
        items: &[Item],
        closed: &Closed,
    ) -> Result<(), StoreError> {
        let partition = handoff.homes[0].partition;
        let mut removals = Vec::new();
        for item in items {
            let hash = item.offer.hash;
            for index in item.dependents() {
                self.engine
                    .commit(ObjectKey::new(partition, hash), item.version.timestamp, index)
                    .await?;
            }
            let judged = ObjectVersions { hash, versions: item.held.clone() };
            removals.push(Removal { judged, spent: item.spent(handoff.is_on_primary) });
        }
        let engine = self.engine.clone();
        closed.throughout(async move { engine.remove(partition, removals).await }).await
    }
}
