//! Reclaims a device's expired objects, which its expiry index lists in the order of their
//! deadlines.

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

use crate::delays::Delays;
use crate::peers::Peers;
use crate::poll::{PolledObject, local_sighting};
use crate::rows::{Delivered, row_deletion};
use crate::vote::{Claim, Verdict, retry_time};

/// Objects that share one request to each peer, and one update of the expiry index.
const BATCH: usize = 1000;
/// An engine expires a run of objects together, and runs share syncs.
const OBJECTS_PER_RUN: usize = 16;
const CONCURRENT_RUNS: usize = 16;
const CONCURRENT_OPENS: usize = 16;

pub struct Expiry<'a> {
    pub peers: Peers<'a>,
    pub delays: &'a Delays,
    pub reclaim_age: Duration,
    /// Set while stock container servers remain, whose rows know no deadline.
    pub always_delete_rows: bool,
}

/// An object that is due for reaping, as far as this device knows.
struct Candidate {
    entry: ExpiryEntry,
    key: ObjectKey,
    object: Arc<Object>,
    claim: Claim,
    /// Stock Swift wrote it, and so told its container nothing of the deadline.
    is_inherited: bool,
}

/// One policy on one device, for the length of a batch.
struct PolicyStore<'a> {
    device: &'a ObjectStore,
    engine: &'a dyn Engine,
    ring: &'a Ring,
    policy: PolicyIndex,
}

#[derive(Default)]
struct BatchOutcome {
    tally: Tally,
    postponed: Vec<ExpiryEntry>,
}

impl BatchOutcome {
    fn postpone(&mut self, entry: ExpiryEntry, until: Deadline) {
        self.postponed.push(ExpiryEntry { at: until, ..entry });
    }

    fn fail(&mut self, entry: ExpiryEntry, now: Timestamp, why: impl std::fmt::Display) {
        // One line a batch is enough: its objects mostly fail alike.
        self.tally +=
            if self.tally.failed == 0 { Tally::failure(why) } else { Tally { done: 0, failed: 1 } };
        self.postpone(entry, retry_time(entry.at, now));
    }
}

impl Expiry<'_> {
    /// Deals with every entry that is due now on the device called `name`.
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
            due.sort_by_key(|entry| (entry.policy, entry.partition, entry.hash));
            let mut outcome = BatchOutcome::default();
            for entries in due.chunk_by(|a, b| a.policy == b.policy) {
                let policy = entries[0].policy;
                // A policy that has left swift.conf needs no entries.
                let Some(engine) = device.engine(policy) else { continue };
                match self.peers.rings.ring(RingId::Object(policy)) {
                    Ok(ring) => {
                        let store = PolicyStore { device, engine: &**engine, ring: &ring, policy };
                        let candidates = self.examine_all(&store, entries, &mut outcome).await;
                        self.reap_all(&store, name, &candidates, &mut outcome).await;
                    }
                    Err(error) => {
                        entries.iter().for_each(|&entry| outcome.fail(entry, now, &error))
                    }
                }
            }
            tally += outcome.tally;
            // If this fails, as on a full device, the entries merely come up again.
            if let Err(error) = device.expiry_index().replace(due, outcome.postponed).await {
                tally += Tally::failure(error);
            }
        }
    }

    async fn examine_all(
        &self,
        store: &PolicyStore<'_>,
        entries: &[ExpiryEntry],
        outcome: &mut BatchOutcome,
    ) -> Vec<Candidate> {
        let now = clock::now();
        let mut candidates = Vec::<Candidate>::new();
        let examining =
            stream::iter(entries).map(async |&entry| (entry, store.examine(entry).await));
        let mut examined = examining.buffered(CONCURRENT_OPENS);
        while let Some((entry, found)) = examined.next().await {
            match found {
                // How long it has been due is unknown, so it gets the longest pause.
                Err(error) => {
                    outcome.fail(ExpiryEntry { at: Deadline::from_secs(0), ..entry }, now, error)
                }
                Ok(None) => {}
                Ok(Some(candidate)) => {
                    match self.delays.reap_time(&candidate.object.name, candidate.claim.deadline) {
                        later if !later.has_passed(now) => outcome.postpone(entry, later),
                        _ if candidates.last().is_some_and(|last| last.key == candidate.key) => {}
                        at => candidates
                            .push(Candidate { entry: ExpiryEntry { at, ..entry }, ..candidate }),
                    }
                }
            }
            // A warm object opens without waiting, and a whole batch of them would hold up
            // requests.
            give_way().await;
        }
        candidates
    }

    async fn reap_all(
        &self,
        store: &PolicyStore<'_>,
        device_name: &str,
        candidates: &[Candidate],
        outcome: &mut BatchOutcome,
    ) {
        let polled_objects: Vec<_> =
            candidates.iter().map(|candidate| candidate.polled(device_name)).collect();
        let now = clock::now();
        let ballots = self.peers.poll(store.ring, store.policy, &polled_objects, now).await;
        let mut expired = Vec::new();
        for (candidate, ballot) in candidates.iter().zip(ballots) {
            give_way().await;
            let entry = candidate.entry;
            let name = candidate.object.name.as_str();
            match ballot.verdict(&candidate.claim, now, self.reclaim_age) {
                Verdict::Expired => expired.push(candidate),
                // Replication will bring the newer version, which settles it.
                Verdict::Disputed => outcome.postpone(entry, retry_time(entry.at, now)),
                Verdict::TooFewAgree => outcome.fail(
                    entry,
                    now,
                    format_args!("too few replicas confirm that {name:?} has expired"),
                ),
            }
        }
        let runs = stream::iter(expired.chunks(OBJECTS_PER_RUN));
        let mut reaped = runs
            .map(async |run| (run, self.reap(store, run).await))
            .buffer_unordered(CONCURRENT_RUNS);
        while let Some((run, result)) = reaped.next().await {
            for &&Candidate { entry, key, .. } in run {
                match &result {
                    Ok(reaped_keys) if reaped_keys.contains(&key) => outcome.tally += Tally::DONE,
                    Ok(_) => outcome.postpone(entry, retry_time(entry.at, now)),
                    Err(error) => outcome.fail(entry, now, error),
                }
            }
        }
    }

    /// Writes the tombstones of `run`. Returns the objects that got one, which are those that have
    /// not changed since they were examined.
    async fn reap(
        &self,
        store: &PolicyStore<'_>,
        run: &[&Candidate],
    ) -> Result<Vec<ObjectKey>, StoreError> {
        give_way().await;
        let rows_deleted =
            try_join_all(run.iter().map(|candidate| self.delete_row(store, candidate))).await?;
        let requests: Vec<_> = run
            .iter()
            .zip(rows_deleted)
            .filter(|(_, is_row_deleted)| *is_row_deleted)
            .map(|(it, _)| it.expiry_request())
            .collect();
        let keys: Vec<_> = requests.iter().map(|request| request.key).collect();
        let is_reaped = store.engine.expire_batch(store.device, requests).await?;
        Ok(keys.into_iter().zip(is_reaped).filter_map(|(key, it)| it.then_some(key)).collect())
    }

    /// Deletes the object's row, if the row may not know its deadline. This comes before the
    /// tombstone, since nothing would retry it afterwards. Returns false if the object has changed.
    async fn delete_row(
        &self,
        store: &PolicyStore<'_>,
        candidate: &Candidate,
    ) -> Result<bool, StoreError> {
        if !(self.always_delete_rows || candidate.is_inherited) {
            return Ok(true);
        } else if local_sighting(store.device, store.engine, candidate.key).await
            != Some(candidate.sighting())
        {
            return Ok(false);
        }
        let deletion =
            row_deletion(&candidate.object.name, store.policy, candidate.claim.tombstone());
        if self.peers.deliver(&deletion).await != Delivered::All {
            store.device.pendings(store.policy).save(&deletion).await?;
        }
        Ok(true)
    }
}

impl PolicyStore<'_> {
    /// While the partition power is raised the object lies in two partitions. Once any proxy has
    /// the new ring, the old one misses its writes, such as a POST that lifts the deadline.
    async fn find_newest(&self, entry: ExpiryEntry) -> Result<(ObjectKey, Found), StoreError> {
        let hash = entry.hash;
        let next_part_power = self.ring.next_part_power();
        let open = async |partition| {
            let key = ObjectKey { partition, hash, next_part_power };
            self.engine.open(key, &FragmentSelector::default()).await.map(|found| (key, found))
        };
        let changed = |found: &Found| match found {
            Found::Nothing => None,
            Found::Tombstone(deleted) => Some(*deleted),
            Found::Object(object, _) => Some(object.meta_timestamp),
        };
        let current = self.ring.partition(&hash);
        let others = next_part_power.map(|power| hash.partition(power)).into_iter();
        let mut newest = open(current).await?;
        for partition in others.chain([entry.partition]).filter(|&it| it != current) {
            let other = open(partition).await?;
            if changed(&other.1) > changed(&newest.1) {
                newest = other;
            }
        }
        Ok(newest)
    }

    /// `None` if the object has gone, or has no deadline any more.
    async fn examine(&self, entry: ExpiryEntry) -> Result<Option<Candidate>, StoreError> {
        let mut read = self.device.damage_guard().begin_read(GuardedJob::Expiry, entry.hash)?;
        let (key, found) = self.find_newest(entry).await?;
        let Found::Object(object, content) = found else { return Ok(None) };
        read.set_verified(true);
        Ok(object.deadline.map(|deadline| {
            let claim =
                Claim { written: object.data.timestamp, updated: object.meta_timestamp, deadline };
            Candidate {
                entry,
                key,
                claim,
                is_inherited: content.is_inherited(),
                object: object.clone(),
            }
        }))
    }
}

impl Candidate {
    fn expiry_request(&self) -> ExpiryRequest {
        let name = self.object.name.clone();
        let updated = self.claim.updated;
        ExpiryRequest { key: self.key, name, updated, at: self.claim.tombstone() }
    }

    fn sighting(&self) -> Sighting {
        Sighting::Present { updated: self.claim.updated, deadline: Some(self.claim.deadline) }
    }

    fn polled<'a>(&'a self, device_name: &'a str) -> PolledObject<'a> {
        PolledObject {
            name: &self.object.name,
            hash: self.key.hash,
            seen: Some((device_name, self.sighting())),
        }
    }
}
