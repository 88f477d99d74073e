//! Reverting a handoff: sending it to its primaries, and then removing it.
//!
//! An acknowledgement alone removes nothing. After the push, each primary is offered the objects
//! again. A version is removed only if they then want no part of it.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use futures::future::join_all;
use spinetail_protocol::Suffix;
use spinetail_runtime::{Tally, clock};
use spinetail_store::{ObjectKey, ObjectVersions, Removal, StoreError};

use super::admission::{PartitionKey, PartitionLock};
use super::batches::Batches;
use super::pass::Pass;
use super::peer::PeerError;
use super::slots::Permit;
use super::sync_set::SyncItem;
use super::task::SyncTask;

/// An object may have several fragments of one index, and a session carries only one of them.
const MAX_ROUNDS: usize = 4;
const OVERDUE_PAUSE: Duration = Duration::from_millis(500);

/// A sync set that this device holds for other devices.
pub(super) struct Handoff {
    /// One task for each primary that should have it.
    pub targets: Vec<SyncTask>,
    suffixes: Vec<Suffix>,
    /// The device is a primary of the partition, but for another fragment index.
    is_on_primary: bool,
    pushes_left: Cell<usize>,
    /// The targets that the push reached. Only they are asked to confirm.
    reached: RefCell<Vec<SyncTask>>,
}

impl Handoff {
    pub(super) fn new(
        targets: Vec<SyncTask>,
        suffixes: Vec<Suffix>,
        is_on_primary: bool,
    ) -> Option<Self> {
        let pushes_left = Cell::new(targets.len());
        let reached = RefCell::default();
        (!targets.is_empty() && !suffixes.is_empty()).then_some(Self {
            targets,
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
struct RemovalRound {
    tally: Tally,
    unconfirmed: usize,
    /// Removing a fragment has uncovered another.
    has_more: bool,
}

impl Pass<'_> {
    pub(super) async fn revert_to(&self, handoff: &Handoff, target: &SyncTask) -> Tally {
        let (tally, is_reached) = self.push_all(handoff, target).await;
        handoff.reached.borrow_mut().extend(is_reached.then(|| target.clone()));
        handoff.pushes_left.update(|left| left - 1);
        tally
    }

    async fn push_all(&self, handoff: &Handoff, target: &SyncTask) -> (Tally, bool) {
        let mut tally = Tally::default();
        let push = async || self.push(target, &handoff.suffixes, &mut tally).await;
        match target.peer.run_task(push).await {
            Ok(()) => (tally, true),
            // A target that refuses one object may well have taken the others.
            Err(error) => {
                (tally + target.to_tally(&error), matches!(error, PeerError::Unexpected(_)))
            }
        }
    }

    /// Removes what the targets have confirmed, once every push has ended.
    pub(super) async fn confirm_and_remove(&self, handoff: &Handoff) -> Tally {
        let targets = handoff.reached.take();
        if targets.len() < self.confirmations_needed(handoff) {
            return Tally::default();
        }
        let permit = self.wait_for_removal_slot(&targets).await;
        Box::pin(self.remove_in_rounds(handoff, &targets, &permit)).await
    }

    /// While a target is slow to confirm one handoff, its other handoffs wait here. Here they hold
    /// no slot, no batch and no partition lock.
    async fn wait_for_removal_slot(&self, targets: &[SyncTask]) -> Permit {
        loop {
            let permit = Permit::of(&[&self.removal_slots]).await;
            if !targets.iter().any(|target| target.peer.is_overdue()) {
                return permit;
            }
            drop(permit);
            clock::sleep(OVERDUE_PAUSE).await;
        }
    }

    async fn remove_in_rounds(
        &self,
        handoff: &Handoff,
        targets: &[SyncTask],
        permit: &Permit,
    ) -> Tally {
        let partition = handoff.targets[0].partition;
        let mut tally = Tally::default();
        for _ in 0..MAX_ROUNDS {
            let round = match self.remove_confirmed(handoff, targets, permit).await {
                Ok(round) => round,
                Err(why) => {
                    return tally
                        + Tally::failure(format_args!("handoff {partition} stays: {why}"));
                }
            };
            tally += round.tally;
            if round.has_more {
                let pushes = targets
                    .iter()
                    .map(|target| target.peer.track_overdue(self.push_all(handoff, target)));
                let pushes = permit.awaiting(join_all(pushes)).await;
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
        self.options.handoff_delete.unwrap_or(usize::MAX).clamp(1, handoff.targets.len())
    }

    async fn remove_confirmed(
        &self,
        handoff: &Handoff,
        targets: &[SyncTask],
        permit: &Permit,
    ) -> Result<RemovalRound, String> {
        let SyncTask { partition, sync_set, .. } = handoff.targets[0];
        let device = self.device.clone();
        let policy = self.policy.index;
        let key = PartitionKey { device, policy, partition, index: sync_set.index() };
        let lock = self.admission.lock_partition(&key).await.ok_or("a peer is writing to it")?;
        let mut batches = Batches::new(&**self.engine, partition, sync_set, &handoff.suffixes);
        let mut round = RemovalRound::default();
        let mut is_empty = true;
        while let Some(mut items) = batches.next().await.map_err(|error| error.to_string())? {
            is_empty = false;
            items.retain(|item| !self.may_await_commit(item));
            let offered = items.len();
            let confirmed =
                permit.awaiting(self.confirmed(handoff, targets, items, &mut round.tally)).await;
            if !self.ring_is_current() {
                return Ok(RemovalRound { tally: round.tally, ..RemovalRound::default() });
            }
            self.remove(handoff, &confirmed, &lock).await.map_err(|error| error.to_string())?;
            round.tally.done += confirmed.len() as u64;
            round.unconfirmed += offered - confirmed.len();
            let mut staying = confirmed.iter().flat_map(SyncItem::other_content);
            round.has_more |= staying.any(|version| version.fragment_index() == sync_set.index());
        }
        if is_empty && sync_set.index().is_some() {
            // The cached hashes named an index that is not here, perhaps in place of one that is.
            let forgotten = self.engine.invalidate(partition, handoff.suffixes.clone()).await;
            forgotten.map_err(|error| error.to_string())?;
        }
        Ok(round)
    }

    /// Whether a fragment may be between the two phases of a PUT. Removing it then would fail the
    /// client's upload. The timestamp alone can't tell, since that of a long upload is old by then.
    fn may_await_commit(&self, item: &SyncItem) -> bool {
        let is_recent = clock::now().since(item.version.timestamp) < self.commit_window;
        !item.offer.durable && (is_recent || (self.is_being_written)(item.offer.hash))
    }

    /// Those of `items` that enough targets have in full.
    async fn confirmed(
        &self,
        handoff: &Handoff,
        targets: &[SyncTask],
        mut items: Vec<SyncItem>,
        tally: &mut Tally,
    ) -> Vec<SyncItem> {
        if items.is_empty() {
            return items;
        }
        let asks = targets.iter().map(|target| {
            let ask = target.peer.run_task(async || self.lacking(target, &items).await);
            target.peer.track_overdue(ask)
        });
        let mut answers = Vec::new();
        for (target, answer) in targets.iter().zip(join_all(asks).await) {
            answers.extend(answer.map_err(|error| *tally += target.to_tally(&error)));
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
        items: &[SyncItem],
        lock: &PartitionLock,
    ) -> Result<(), StoreError> {
        let partition = handoff.targets[0].partition;
        let mut removals = Vec::new();
        for item in items {
            let hash = item.offer.hash;
            for index in item.dependents() {
                self.engine
                    .commit(ObjectKey::new(partition, hash), item.version.timestamp, index)
                    .await?;
            }
            let observed = ObjectVersions { hash, versions: item.all_versions.clone() };
            removals.push(Removal { observed, to_remove: item.removable(handoff.is_on_primary) });
        }
        let engine = self.engine.clone();
        lock.hold_during(async move { engine.remove(partition, removals).await }).await
    }
}
