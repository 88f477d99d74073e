//! Compaction: the records of a volume that still matter are written to the log again, and the
//! volume is removed.
//!
//! 1. Write again each live version, each commit of a live fragment, and each removal of a record
//!    in a volume that still exists. Without that removal, a rebuild of the index would bring the
//!    record back. Removals that no checkpoint has yet are all written again.
//! 2. If the index then counts nothing live in the volume, unlink it and sync the directory.
//!
//! The copies go through the group commit like any other edit, so they race with nothing. A crash
//! at any point leaves at worst a volume with fewer live records.

use std::collections::BTreeSet;
use std::fs;
use std::sync::Arc;

use bytes::Bytes;
use smallvec::smallvec;
use spinetail_runtime::clock::{self, Throttle};

use super::active::sync_dir;
use super::change::{Change, Entry};
use super::content::is_damage;
use super::edit::Edit;
use super::engine::PackedEngine;
use super::file_handle::FileHandle;
use super::key::RowKey;
use super::load::read_payload;
use super::log::Priority;
use super::usage::{RECORD_BYTES, Threshold};
use super::volume_store::VolumeStore;
use crate::device::damage_guard::QuarantineCause;
use crate::device::quarantine::move_to_quarantine;
use crate::engine::Compacted;
use crate::error::{IoContext, StoreError};
use crate::guarded_job::GuardedJob;

/// A volume is compacted once this much of it is dead, or sooner on a device that is short of
/// space.
const DEAD_PERCENT: u64 = 20;
const DEAD_PERCENT_WHEN_FULL: u64 = 2;
/// How much one batch copies. This bounds the delay of the writes that share the batch.
const BATCH_BYTES: u64 = 512 << 10;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Effort {
    Routine,
    /// Compact every volume that has any dead bytes.
    Full,
}

/// The volumes for one pass, in order.
struct Selection {
    numbers: Vec<u32>,
    /// Those among them that are compacted only while there is no ballast.
    only_without_ballast: BTreeSet<u32>,
}

/// How far the copying of one volume has come.
struct CopyProgress {
    moved_bytes: u64,
    /// Some could not be read, so the volume is to be kept in quarantine.
    is_damaged: bool,
}

/// Changes of the old volume, ready to be written again.
#[derive(Default)]
struct CopyBatch {
    edits: Vec<(RowKey, Edit)>,
    moved_bytes: u64,
    unreadable: Vec<(RowKey, Entry, StoreError)>,
}

impl PackedEngine {
    pub(super) async fn compact_volumes(
        &self,
        effort: Effort,
        throttle: &Throttle,
    ) -> Result<Compacted, StoreError> {
        let store = &self.0.store;
        let mut done = Compacted::default();
        store.device_io.damage_guard.check(GuardedJob::Compaction)?;
        let mut has_removed_orphans = self.0.compacting.lock().await;
        if !*has_removed_orphans {
            store.run(|store| store.remove_orphans()).await?;
            *has_removed_orphans = true;
        }
        let is_short_of_space =
            matches!(store.device_io.claim_space(1 << 20).await, Err(StoreError::NoSpace));
        let mut first_error = None;
        let selection =
            store.run(move |store| store.choose_volumes(effort, is_short_of_space)).await?;
        let resize_ballast = || store.run(|store| store.log.lock().resize_ballast());
        for number in selection.numbers {
            if selection.only_without_ballast.contains(&number) && resize_ballast().await.is_ok() {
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
            store.run(VolumeStore::checkpoint).await?;
            // If there is no room for it yet, the next write tries again.
            let _ = resize_ballast().await;
        }
        first_error.map_or(Ok(done), Err)
    }

    async fn compact_volume(&self, number: u32, throttle: &Throttle) -> Result<u64, StoreError> {
        let store = &self.0.store;
        let (changes, is_damaged) = store.run(move |store| store.changes_to_copy(number)).await?;
        let changes = Arc::new(changes);
        let mut progress = CopyProgress { moved_bytes: 0, is_damaged };
        self.copy_changes(number, changes.clone(), &mut progress, throttle).await?;
        let unlisted = store.run(move |store| store.unlisted_entries(number)).await?;
        self.copy_changes(number, unlisted.into(), &mut progress, throttle).await?;
        store.run(move |store| store.remove_volume(number, &changes, progress.is_damaged)).await?;
        Ok(progress.moved_bytes)
    }

    async fn copy_changes(
        &self,
        number: u32,
        changes: Arc<Vec<Change>>,
        progress: &mut CopyProgress,
        throttle: &Throttle,
    ) -> Result<(), StoreError> {
        let mut next = 0;
        while next < changes.len() {
            let changes = changes.clone();
            let (batch, taken) =
                self.0.store.run(move |store| store.read_batch(number, &changes[next..])).await?;
            throttle.admit(batch.moved_bytes + batch.edits.len() as u64 * RECORD_BYTES).await;
            let guard = &self.0.store.device_io.damage_guard;
            for _ in batch.edits.iter().filter(|(_, edit)| edit.payload().is_some()) {
                guard.record_read(GuardedJob::Compaction, false);
            }
            // One run of bad sectors covers many neighbouring records, so a batch counts once.
            if !batch.unreadable.is_empty() {
                guard.check(GuardedJob::Compaction)?;
                guard.record_read(GuardedJob::Compaction, true);
                progress.is_damaged = true;
            }
            for (key, entry, error) in &batch.unreadable {
                self.quarantine_damaged(*key, *entry, error).await?;
            }
            self.submit(batch.edits, Priority::Compact).await?;
            next += taken;
            progress.moved_bytes += batch.moved_bytes;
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
        is_short_of_space: bool,
    ) -> Result<Selection, StoreError> {
        self.device_io.check_present()?;
        self.recent_writes.remove_old();
        self.checkpoint()?;
        let mut log = self.log.lock();
        let lacks_ballast = log.lock.is_some() && log.resize_ballast().is_err();
        let active = log.active_number();
        let now = clock::now();
        let max_garbage_age = self.device_io.settings.reclaim_age;
        let over = |dead_percent| {
            log.tail
                .usage
                .worth_compacting(active, Threshold { dead_percent, now, max_garbage_age })
        };
        let worthwhile = over(match effort {
            Effort::Full => 0,
            Effort::Routine if is_short_of_space || lacks_ballast => DEAD_PERCENT_WHEN_FULL,
            Effort::Routine => DEAD_PERCENT,
        });
        // Deletions stop until there is ballast again, so then every dead byte is worth freeing.
        let mut chosen = if lacks_ballast { over(0) } else { worthwhile.clone() };
        let only_without_ballast =
            &BTreeSet::from_iter(chosen.clone()) - &BTreeSet::from_iter(worthwhile);
        if lacks_ballast && chosen.len() > 1 {
            // The active volume is the former ballast, and the copies need its room.
            chosen.retain(|number| Some(*number) != active);
        } else if active.is_some_and(|active| chosen.contains(&active)) {
            log.seal()?;
        }
        Ok(Selection { numbers: chosen, only_without_ballast })
    }

    /// The volume's changes without the removals that are no longer needed, and whether the volume
    /// is damaged.
    fn changes_to_copy(&self, number: u32) -> Result<(Vec<Change>, bool), StoreError> {
        // A replay needs every removal that no checkpoint has yet.
        let applied = self.index.applied();
        let others: BTreeSet<_> = self.log.lock().tail.usage.0.keys().copied().collect();
        let contents = self.volumes.contents(number)?;
        let is_damaged = contents.is_damaged();
        let trim = |(offset, mut change): (u64, Change)| {
            if (number, offset) <= (applied.volume, applied.offset) {
                change
                    .removed
                    .retain(|removed| removed.volume != number && others.contains(&removed.volume));
            }
            change
        };
        Ok((contents.scan.changes.into_iter().map(trim).collect(), is_damaged))
    }

    /// Reads the live payloads for one batch. Returns how many of `changes` that covers.
    fn read_batch(
        &self,
        number: u32,
        changes: &[Change],
    ) -> Result<(CopyBatch, usize), StoreError> {
        let volume = self.volumes.open_for_job(number)?;
        let mut batch = CopyBatch::default();
        let mut taken = 0;
        for change in changes {
            if batch.moved_bytes + taken as u64 * RECORD_BYTES >= BATCH_BYTES {
                break;
            }
            taken += 1;
            let row = self.index.row(change.key)?;
            let live = change.added.and_then(|entry| row.at(entry.location));
            let payload =
                match live.map(|entry| (entry, read_whole_payload(volume.as_ref(), entry))) {
                    Some((entry, Err(error))) if is_damage(&error) => {
                        batch.unreadable.push((change.key, entry, error));
                        None
                    }
                    read => read.map(|(_, payload)| payload).transpose()?,
                };
            if payload.is_some() || change.committed.is_some() || !change.removed.is_empty() {
                batch.moved_bytes += payload.as_ref().map_or(0, |payload| payload.len() as u64);
                let payload = payload.map(|payload| smallvec![payload]);
                batch.edits.push((change.key, Edit::Relocate(change.clone(), payload)));
            }
        }
        Ok((batch, taken))
    }

    /// The entries that the index still has in a volume after its records were copied. Their labels
    /// are damaged, so the scan missed them.
    fn unlisted_entries(&self, number: u32) -> Result<Vec<Change>, StoreError> {
        let mut changes = Vec::new();
        if self.log.lock().tail.usage.live_bytes(number) > 0 {
            self.index.scan(RowKey::ALL, |key, row| {
                let here = row.0.into_iter().filter(|entry| entry.location.volume == number);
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
        self.device_io.check_present()?;
        let path = self.volumes.path(number);
        // While the file is open, unlinking it frees no blocks, and so is quick enough to do under
        // the log's lock.
        let _open = fs::File::open(&path).doing("open", &path)?;
        // The lock keeps rebuilds away, and keeps removals of this volume's records from being
        // dropped before the unlink is durable.
        let mut log = self.log.lock();
        if log.tail.usage.live_bytes(number) > 0 {
            return Err(StoreError::IndexDamaged(self.volumes.dir.clone()));
        }
        // Records that a replay could not read never reached the index, and so were not copied.
        let is_incomplete = is_damaged || !log.tail.usage.has_counted(number, changes);
        if is_incomplete && !self.is_linked_in_quarantine(&path) {
            tracing::error!("quarantining {path:?}: not all of its records could be carried over");
            move_to_quarantine(&self.device_io, self.policy, &path, QuarantineCause::Damage)?;
        } else {
            fs::remove_file(&path).doing("remove", &path)?;
        }
        self.volumes.close(number);
        sync_dir(&self.device_io, &self.volumes.dir)?;
        log.tail.usage.0.remove(&number);
        Ok(())
    }
}

fn read_whole_payload(volume: Option<&FileHandle>, entry: Entry) -> Result<Bytes, StoreError> {
    let payload = Some(read_payload(volume, entry)?).filter(|it| it.len() as u64 == entry.bytes());
    payload.ok_or_else(|| StoreError::Damaged("its volume ends early".into()))
}
