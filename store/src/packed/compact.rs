//! Compaction: what still matters in a volume is written to the log again, and the volume is removed.
//!
//! A live version matters. So does the ending of a record that still lies in another volume, or a
//! rebuild would bring that back. Copies go through the log's rounds like any other edit, so they
//! race with nothing, and a crash at any point leaves at worst a volume with less in it that is live.

use std::collections::BTreeSet;
use std::fs;
use std::sync::Arc;

use bytes::Bytes;
use spinetail_runtime::clock::{self, Throttle};

use super::PackedEngine;
use super::active::sync_dir;
use super::change::{Change, Entry};
use super::edit::Edit;
use super::key::Key;
use super::log::Priority;
use super::read::is_damage;
use super::shelf::VolumeStore;
use super::usage::{RECORD_BYTES, Threshold};
use crate::damage_guard::QuarantineCause;
use crate::error::IoContext;
use crate::fs::move_to_quarantine;
use crate::{Compacted, GuardedJob, StoreError};

/// A volume is compacted once this much of it is dead, or sooner on a device that is short of space.
const DEAD_PERCENT: u64 = 20;
const DEAD_PERCENT_WHEN_FULL: u64 = 2;
/// What one round copies, and so how long it holds up the writes that share it.
const BATCH_BYTES: u64 = 512 << 10;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Effort {
    Routine,
    /// Every dead byte counts.
    Utmost,
}

/// The volumes for one pass, in order.
struct Choice {
    numbers: Vec<u32>,
    /// Those among them that are worth their cost only for as long as there is no ballast.
    last_resorts: BTreeSet<u32>,
}

/// What has become of a volume's records so far.
struct Carried {
    moved_bytes: u64,
    /// Some could not be read, so the volume is to be kept in quarantine.
    is_damaged: bool,
}

/// Changes of the old volume, ready to be restated.
#[derive(Default)]
struct Batch {
    edits: Vec<(Key, Edit)>,
    moved_bytes: u64,
    unreadable: Vec<(Key, Entry, StoreError)>,
}

impl PackedEngine {
    pub(super) async fn compact_volumes(
        &self,
        effort: Effort,
        throttle: &Throttle,
    ) -> Result<Compacted, StoreError> {
        let shelf = &self.0.shelf;
        let mut done = Compacted::default();
        shelf.disk.damage_guard.check(GuardedJob::Compaction)?;
        let mut has_removed_orphans = self.0.compacting.lock().await;
        if !*has_removed_orphans {
            shelf.run(|shelf| shelf.remove_orphans()).await?;
            *has_removed_orphans = true;
        }
        let is_short = matches!(shelf.disk.claim_space(1 << 20).await, Err(StoreError::NoSpace));
        let mut first_error = None;
        let choice = shelf.run(move |shelf| shelf.choose_volumes(effort, is_short)).await?;
        let tend_ballast = || shelf.run(|shelf| shelf.log.lock().tend_ballast(shelf));
        for number in choice.numbers {
            if choice.last_resorts.contains(&number) && tend_ballast().await.is_ok() {
                continue;
            }
            match self.compact_volume(number, throttle).await {
                Ok(moved_bytes) => {
                    done = Compacted {
                        volumes: done.volumes + 1,
                        moved_bytes: done.moved_bytes + moved_bytes,
                    };
                }
                Err(stopped @ StoreError::MostlyDamaged { .. }) => return Err(stopped),
                // One volume that can't be read must not keep the others from their turn.
                Err(error) => first_error = first_error.or(Some(error)),
            }
        }
        if done.volumes > 0 {
            shelf.run(VolumeStore::checkpoint).await?;
            // If there is no room for it yet, the next write tries again.
            let _ = tend_ballast().await;
        }
        first_error.map_or(Ok(done), Err)
    }

    async fn compact_volume(&self, number: u32, throttle: &Throttle) -> Result<u64, StoreError> {
        let shelf = &self.0.shelf;
        let (changes, is_damaged) = shelf.run(move |shelf| shelf.changes_to_carry(number)).await?;
        let changes = Arc::new(changes);
        let mut carried = Carried { moved_bytes: 0, is_damaged };
        self.carry(changes.clone(), &mut carried, throttle).await?;
        let strays = shelf.run(move |shelf| shelf.unlisted_entries(number)).await?;
        self.carry(strays.into(), &mut carried, throttle).await?;
        shelf.run(move |shelf| shelf.remove_volume(number, &changes, carried.is_damaged)).await?;
        Ok(carried.moved_bytes)
    }

    async fn carry(
        &self,
        changes: Arc<Vec<Change>>,
        carried: &mut Carried,
        throttle: &Throttle,
    ) -> Result<(), StoreError> {
        let mut next = 0;
        while next < changes.len() {
            let changes = changes.clone();
            let (batch, taken) =
                self.0.shelf.run(move |shelf| shelf.gather(&changes[next..])).await?;
            throttle.admit(batch.moved_bytes + batch.edits.len() as u64 * RECORD_BYTES).await;
            let guard = &self.0.shelf.disk.damage_guard;
            for _ in batch.edits.iter().filter(|(_, edit)| edit.payload().is_some()) {
                guard.record_read(GuardedJob::Compaction, false);
            }
            for (key, entry, error) in &batch.unreadable {
                let _read = guard.begin_read(GuardedJob::Compaction, key.hash())?;
                carried.is_damaged = true;
                self.quarantine_damaged(*key, *entry, error).await?;
            }
            self.submit(batch.edits, Priority::Compact, None).await?;
            next += taken;
            carried.moved_bytes += batch.moved_bytes;
        }
        Ok(())
    }
}

/// These calls block.
impl VolumeStore {
    /// Seals the active volume if it is among them, so that no copy lands in one.
    fn choose_volumes(
        self: &Arc<Self>,
        effort: Effort,
        is_short: bool,
    ) -> Result<Choice, StoreError> {
        self.disk.check_present()?;
        self.checkpoint()?;
        let mut log = self.log.lock();
        let is_spent = log.lock.is_some() && log.tend_ballast(self).is_err();
        let active = log.active.as_ref().map(|active| active.header.number);
        let now = clock::now();
        let max_litter_age = self.disk.settings.reclaim_age;
        let over = |dead_percent| {
            log.tail.usage.worth_compacting(active, Threshold { dead_percent, now, max_litter_age })
        };
        let worthwhile = over(match effort {
            Effort::Utmost => 0,
            Effort::Routine if is_short || is_spent => DEAD_PERCENT_WHEN_FULL,
            Effort::Routine => DEAD_PERCENT,
        });
        // Deletions stop until there is ballast again, however thinly the dead bytes are spread.
        let mut chosen = if is_spent { over(0) } else { worthwhile.clone() };
        let last_resorts = &BTreeSet::from_iter(chosen.clone()) - &BTreeSet::from_iter(worthwhile);
        if is_spent && chosen.len() > 1 {
            // It was the ballast, and the copies need its room.
            chosen.retain(|number| Some(*number) != active);
        } else if active.is_some_and(|active| chosen.contains(&active)) {
            log.seal(self)?;
        }
        Ok(Choice { numbers: chosen, last_resorts })
    }

    /// The volume's changes, less the endings that nothing needs any more, and whether it is damaged.
    fn changes_to_carry(&self, number: u32) -> Result<(Vec<Change>, bool), StoreError> {
        // Until a checkpoint has them, the index needs every ending for its replay.
        let applied = self.index.applied();
        let others: BTreeSet<_> = self.log.lock().tail.usage.0.keys().copied().collect();
        let contents = self.volumes.contents(number)?;
        let is_damaged = contents.is_damaged();
        let trim = |(offset, mut change): (u64, Change)| {
            if (number, offset) <= (applied.volume, applied.offset) {
                change
                    .ended
                    .retain(|ended| ended.volume != number && others.contains(&ended.volume));
            }
            change
        };
        Ok((contents.scan.changes.into_iter().map(trim).collect(), is_damaged))
    }

    /// Reads the live payloads for one round. Returns how many of `changes` that covers.
    fn gather(&self, changes: &[Change]) -> Result<(Batch, usize), StoreError> {
        let mut batch = Batch::default();
        let mut taken = 0;
        for change in changes {
            if batch.moved_bytes + taken as u64 * RECORD_BYTES >= BATCH_BYTES {
                break;
            }
            taken += 1;
            let row = self.index.row_uncached(change.key)?;
            let live = change.added.and_then(|entry| row.at(entry.at));
            let payload = match live.map(|entry| (entry, self.read_whole_payload(entry))) {
                Some((entry, Err(error))) if is_damage(&error) => {
                    batch.unreadable.push((change.key, entry, error));
                    None
                }
                read => read.map(|(_, payload)| payload).transpose()?,
            };
            if payload.is_some() || change.committed.is_some() || !change.ended.is_empty() {
                batch.moved_bytes += payload.as_ref().map_or(0, |payload| payload.len() as u64);
                let payload = payload.map(|payload| [payload, Bytes::new(), Bytes::new()]);
                batch.edits.push((change.key, Edit::Carry(change.clone(), payload)));
            }
        }
        Ok((batch, taken))
    }

    fn read_whole_payload(&self, entry: Entry) -> Result<Bytes, StoreError> {
        let payload =
            Some(self.read_payload(entry)?).filter(|read| read.len() as u64 == entry.bytes());
        payload.ok_or_else(|| StoreError::Damaged("its volume ends early".into()))
    }

    /// What the index still has in a volume that was carried over: records whose labels are damaged.
    fn unlisted_entries(&self, number: u32) -> Result<Vec<Change>, StoreError> {
        let mut changes = Vec::new();
        if self.log.lock().tail.usage.live_bytes(number) > 0 {
            self.index.scan(Key::ALL, |key, row| {
                let here = row.0.into_iter().filter(|entry| entry.at.volume == number);
                changes
                    .extend(here.map(|entry| Change { added: Some(entry), ..Change::none(key) }));
            })?;
        }
        Ok(changes)
    }

    fn remove_volume(
        &self,
        number: u32,
        changes: &[Change],
        is_damaged: bool,
    ) -> Result<(), StoreError> {
        self.disk.check_present()?;
        let path = self.volumes.path(number);
        // While this is open the unlink frees nothing, and so holds up no round.
        let _open = fs::File::open(&path).doing("open", &path)?;
        // No rebuild may run meanwhile, and no ending be dropped before the removal is durable.
        let mut log = self.log.lock();
        if log.tail.usage.live_bytes(number) > 0 {
            return Err(StoreError::IndexDamaged(self.volumes.dir.clone()));
        }
        // What a replay could not read never reached the index, and so was not carried over.
        if is_damaged || !log.tail.usage.knows_of(number, changes) {
            tracing::error!("quarantining {path:?}: not all of its records could be carried over");
            move_to_quarantine(&self.disk, self.policy, &path, QuarantineCause::Damage)?;
        } else {
            fs::remove_file(&path).doing("remove", &path)?;
        }
        self.volumes.close(number);
        sync_dir(&self.disk, &self.volumes.dir)?;
        log.tail.usage.0.remove(&number);
        Ok(())
    }
}
