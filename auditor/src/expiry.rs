//! Reclaims a device's expired objects, which its agenda names in the order of their deadlines.

use std::sync::Arc;
use std::time::Duration;

use futures::future::try_join_all;
use futures::{StreamExt, stream};
use spinetail_protocol::sighting::Sighting;
use spinetail_protocol::{Deadline, PolicyIndex, Timestamp};
use spinetail_ring::{Ring, RingId};
use spinetail_runtime::{Tally, clock, give_way};
use spinetail_store::{
    Engine, ExpiryEntry, ExpiryRequest, Found, FragmentSelector, GuardedJob, Object, ObjectKey,
    ObjectStore, StoreError,
};

use crate::poll::Subject;
use crate::rows::{Reach, row_deletion};
use crate::vote::{Claim, Verdict, retry_time};
use crate::{Delays, Peers};

/// Objects that share one request to each peer, and one update of the agenda.
const BATCH: usize = 1000;
/// An engine buries a run of objects together, and runs share syncs.
const OBJECTS_PER_RUN: usize = 16;
const CONCURRENT_RUNS: usize = 16;
const CONCURRENT_LOOKS: usize = 16;

pub struct Expiry<'a> {
    pub peers: Peers<'a>,
    pub delays: &'a Delays,
    pub reclaim_age: Duration,
    /// Set while stock container servers remain, whose rows know no deadline.
    pub always_delete_rows: bool,
}

/// An object whose time has come, as far as this device knows.
struct Candidate {
    reminder: ExpiryEntry,
    place: ObjectKey,
    object: Arc<Object>,
    claim: Claim,
    /// Stock Swift wrote it, and so told its container nothing of the deadline.
    is_inherited: bool,
}

/// One policy on one device, for the length of a batch.
struct Shelf<'a> {
    device: &'a ObjectStore,
    engine: &'a dyn Engine,
    ring: &'a Ring,
    policy: PolicyIndex,
}

#[derive(Default)]
struct Outcome {
    tally: Tally,
    postponed: Vec<ExpiryEntry>,
}

impl Outcome {
    fn postpone(&mut self, reminder: ExpiryEntry, until: Deadline) {
        self.postponed.push(ExpiryEntry { at: until, ..reminder });
    }

    fn fail(&mut self, reminder: ExpiryEntry, now: Timestamp, why: impl std::fmt::Display) {
        // One line a batch is enough: its objects mostly fail alike.
        self.tally +=
            if self.tally.failed == 0 { Tally::failure(why) } else { Tally { done: 0, failed: 1 } };
        self.postpone(reminder, retry_time(reminder.at, now));
    }
}

impl Expiry<'_> {
    /// Deals with every reminder that is due now on the device called `name`.
    pub async fn run(&self, name: &str, device: &ObjectStore) -> Tally {
        let now = clock::now();
        let mut tally = Tally::default();
        let mut after = None;
        loop {
            if let Err(stopped) = device.damage_guard().check(GuardedJob::Expiry) {
                return tally + Tally::failure(stopped);
            }
            let mut due = match device.expiry_index().due(after, now, BATCH).await {
                Ok(due) if due.is_empty() => return tally,
                Ok(due) => due,
                Err(error) => return tally + Tally::failure(error),
            };
            after = due.last().copied();
            due.sort_by_key(|reminder| (reminder.policy, reminder.partition, reminder.hash));
            let mut outcome = Outcome::default();
            for reminders in due.chunk_by(|a, b| a.policy == b.policy) {
                let policy = reminders[0].policy;
                // A policy that has left swift.conf needs no reminders.
                let Some(engine) = device.engine(policy) else { continue };
                match self.peers.rings.ring(RingId::Object(policy)) {
                    Ok(ring) => {
                        let shelf = Shelf { device, engine: &**engine, ring: &ring, policy };
                        let candidates = self.examine_all(&shelf, reminders, &mut outcome).await;
                        self.reap_all(&shelf, name, &candidates, &mut outcome).await;
                    }
                    Err(error) => {
                        reminders.iter().for_each(|&reminder| outcome.fail(reminder, now, &error))
                    }
                }
            }
            tally += outcome.tally;
            // If this fails, as on a full device, the reminders merely come up again.
            if let Err(error) = device.expiry_index().replace(due, outcome.postponed).await {
                tally += Tally::failure(error);
            }
        }
    }

    async fn examine_all(
        &self,
        shelf: &Shelf<'_>,
        reminders: &[ExpiryEntry],
        outcome: &mut Outcome,
    ) -> Vec<Candidate> {
        let now = clock::now();
        let mut candidates = Vec::<Candidate>::new();
        let examining = stream::iter(reminders)
            .map(async |&reminder| (reminder, shelf.examine(reminder).await));
        let mut examined = examining.buffered(CONCURRENT_LOOKS);
        while let Some((reminder, found)) = examined.next().await {
            match found {
                // How long it has been due is unknown, so it gets the longest pause.
                Err(error) => {
                    outcome.fail(ExpiryEntry { at: Deadline::from_secs(0), ..reminder }, now, error)
                }
                Ok(None) => {}
                Ok(Some(candidate)) => match self
                    .delays
                    .reap_time(&candidate.object.name, candidate.claim.deadline)
                {
                    later if !later.has_passed(now) => outcome.postpone(reminder, later),
                    _ if candidates.last().is_some_and(|last| last.place == candidate.place) => {}
                    at => candidates
                        .push(Candidate { reminder: ExpiryEntry { at, ..reminder }, ..candidate }),
                },
            }
            // A warm object opens without waiting, and a whole batch of them would hold up requests.
            give_way().await;
        }
        candidates
    }

    async fn reap_all(
        &self,
        shelf: &Shelf<'_>,
        device_name: &str,
        candidates: &[Candidate],
        outcome: &mut Outcome,
    ) {
        let subjects: Vec<_> =
            candidates.iter().map(|candidate| candidate.subject(device_name)).collect();
        let now = clock::now();
        let ballots = self.peers.poll(shelf.ring, shelf.policy, &subjects, now).await;
        let mut expired = Vec::new();
        for (candidate, ballot) in candidates.iter().zip(ballots) {
            give_way().await;
            let reminder = candidate.reminder;
            let name = candidate.object.name.as_str();
            match ballot.verdict(&candidate.claim, now, self.reclaim_age) {
                Verdict::Expired => expired.push(candidate),
                // Replication will bring the newer version, which settles it.
                Verdict::Disputed => outcome.postpone(reminder, retry_time(reminder.at, now)),
                Verdict::TooFewAgree => outcome.fail(
                    reminder,
                    now,
                    format_args!("too few replicas confirm that {name:?} has expired"),
                ),
            }
        }
        let runs = stream::iter(expired.chunks(OBJECTS_PER_RUN));
        let mut reaped = runs
            .map(async |run| (run, self.reap(shelf, run).await))
            .buffer_unordered(CONCURRENT_RUNS);
        while let Some((run, result)) = reaped.next().await {
            for &&Candidate { reminder, place, .. } in run {
                match &result {
                    Ok(buried) if buried.contains(&place) => outcome.tally += Tally::DONE,
                    Ok(_) => outcome.postpone(reminder, retry_time(reminder.at, now)),
                    Err(error) => outcome.fail(reminder, now, error),
                }
            }
        }
    }

    /// Returns those that no write has come to since they were examined.
    async fn reap(
        &self,
        shelf: &Shelf<'_>,
        run: &[&Candidate],
    ) -> Result<Vec<ObjectKey>, StoreError> {
        give_way().await;
        let unlisted =
            try_join_all(run.iter().map(|candidate| self.unlist(shelf, candidate))).await?;
        let burials: Vec<_> = run
            .iter()
            .zip(unlisted)
            .filter(|(_, is_unlisted)| *is_unlisted)
            .map(|(it, _)| it.burial())
            .collect();
        let places: Vec<_> = burials.iter().map(|burial| burial.place).collect();
        let is_buried = shelf.engine.expire_batch(shelf.device, burials).await?;
        Ok(places
            .into_iter()
            .zip(is_buried)
            .filter_map(|(place, it)| it.then_some(place))
            .collect())
    }

    /// Deletes a row that may not know its deadline. That goes first: once the tombstone is there,
    /// nothing would bring us back to it. False if the object has changed.
    async fn unlist(&self, shelf: &Shelf<'_>, candidate: &Candidate) -> Result<bool, StoreError> {
        if !(self.always_delete_rows || candidate.is_inherited) {
            return Ok(true);
        } else if crate::sight(shelf.device, shelf.engine, candidate.place).await
            != Some(candidate.sighting())
        {
            return Ok(false);
        }
        let deletion =
            row_deletion(&candidate.object.name, shelf.policy, candidate.claim.tombstone());
        if self.peers.deliver(&deletion).await != Reach::All {
            shelf.device.pendings(shelf.policy).save(&deletion).await?;
        }
        Ok(true)
    }
}

impl Shelf<'_> {
    /// While the partition power is raised the object lies in two partitions. Once any proxy has
    /// the new ring, the old one misses its writes, such as a POST that lifts the deadline.
    async fn find_newest(&self, reminder: ExpiryEntry) -> Result<(ObjectKey, Found), StoreError> {
        let hash = reminder.hash;
        let next_part_power = self.ring.next_part_power();
        let open = async |partition| {
            let place = ObjectKey { partition, hash, next_part_power };
            self.engine.open(place, &FragmentSelector::default()).await.map(|found| (place, found))
        };
        let changed = |found: &Found| match found {
            Found::Nothing => None,
            Found::Tombstone(deleted) => Some(*deleted),
            Found::Object(object, _) => Some(object.meta_timestamp),
        };
        let current = self.ring.partition(&hash);
        let others = next_part_power.map(|power| hash.partition(power)).into_iter();
        let mut newest = open(current).await?;
        for partition in others.chain([reminder.partition]).filter(|&it| it != current) {
            let other = open(partition).await?;
            if changed(&other.1) > changed(&newest.1) {
                newest = other;
            }
        }
        Ok(newest)
    }

    /// `None` if the object has gone, or has no deadline any more.
    async fn examine(&self, reminder: ExpiryEntry) -> Result<Option<Candidate>, StoreError> {
        let _read = self.device.damage_guard().begin_read(GuardedJob::Expiry, reminder.hash)?;
        let (place, found) = self.find_newest(reminder).await?;
        let Found::Object(object, content) = found else { return Ok(None) };
        Ok(object.deadline.map(|deadline| {
            let claim =
                Claim { written: object.data.timestamp, updated: object.meta_timestamp, deadline };
            Candidate {
                reminder,
                place,
                claim,
                is_inherited: content.is_inherited(),
                object: object.clone(),
            }
        }))
    }
}

impl Candidate {
    fn burial(&self) -> ExpiryRequest {
        let name = self.object.name.clone();
        let updated = self.claim.updated;
        ExpiryRequest { place: self.place, name, updated, at: self.claim.tombstone() }
    }

    fn sighting(&self) -> Sighting {
        Sighting::Present { updated: self.claim.updated, deadline: Some(self.claim.deadline) }
    }

    fn subject<'a>(&'a self, device_name: &'a str) -> Subject<'a> {
        Subject {
            name: &self.object.name,
            hash: self.place.hash,
            seen: Some((device_name, self.sighting())),
        }
    }
}
