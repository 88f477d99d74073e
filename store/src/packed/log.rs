//! The end of the log: which volume takes the next round, and whether there is room. These calls block.

use std::fs::File;

use spinetail_runtime::memory::{Kind, Reservation};

use super::active::{self, Active, Source, sync_dir};
use super::change::Location;
use super::overlay::ROW_BYTES;
use super::shelf::VolumeStore;
use super::usage::Usage;
use super::volumes;
use crate::StoreError;
use crate::disk::{Access, lock_dir};
use crate::draft::make_dirs;
use crate::error::IoContext;

/// A checkpoint starts after this many changes. More would cost LMDB fewer page writes for each,
/// and cost memory and time at a restart.
pub(super) const CHECKPOINT_CHANGES: usize = if cfg!(test) { 64 } else { 65_536 };
/// Changes draw on the memory budget in steps of so many. A log always gets its first step.
const CHANGES_PER_STEP: usize = 1024;

/// Who gets the last of a device's space. Each may use what those before it may.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Priority {
    Store,
    Delete,
    Compact,
}

/// What the log has come to.
#[derive(Default)]
pub(super) struct Tail {
    pub(super) position: Location,
    /// It has a tally for each volume that exists.
    pub(super) usage: Usage,
    /// Since the last checkpoint was begun.
    pub(super) changes: usize,
    /// Whether the replay had to skip records.
    pub(super) has_gaps: bool,
}

#[derive(Default)]
pub(super) struct Log {
    pub(super) tail: Tail,
    pub(super) active: Option<Active>,
    volume_bytes: u64,
    has_ballast: bool,
    changes_memory: Option<Reservation>,
    /// Keeps other processes out, from when the directory exists.
    pub(super) lock: Option<File>,
}

impl Log {
    /// Whether the changes since the last checkpoint are many, or have no memory to grow into.
    pub(super) fn needs_checkpoint(&mut self) -> bool {
        let steps = self.tail.changes / CHANGES_PER_STEP + 1;
        // As many rows again may be on their way into LMDB.
        let bytes = 2 * steps * CHANGES_PER_STEP * ROW_BYTES;
        let memory = self.changes_memory.get_or_insert_with(|| Reservation::new(Kind::Deferred));
        let has_room = memory.try_resize(bytes) || steps == 1;
        self.tail.changes >= CHECKPOINT_CHANGES || !has_room
    }

    /// Makes the policy's directory, for the first write.
    pub(super) fn establish(&mut self, shelf: &VolumeStore) -> Result<(), StoreError> {
        let dir = &shelf.volumes.dir;
        if self.lock.is_some() {
            return Ok(());
        }
        shelf.disk.check_present()?;
        make_dirs(dir, &shelf.disk.path).doing("make", dir)?;
        let lock = lock_dir(dir, Access::Exclusive)?;
        if !volumes::list(dir)?.is_empty() {
            return Err(StoreError::InUse(dir.clone()));
        }
        sync_dir(&shelf.disk, &shelf.disk.path)?;
        self.lock = Some(lock);
        Ok(())
    }

    pub(super) fn seal(&mut self, shelf: &VolumeStore) -> Result<(), StoreError> {
        self.active.take().map_or(Ok(()), |active| active.seal(&shelf.disk))
    }

    /// Fits the ballast to the volumes. One that can't grow still serves.
    pub(super) fn tend_ballast(&mut self, shelf: &VolumeStore) -> Result<(), StoreError> {
        shelf.disk.check_present()?;
        let laid = active::lay_ballast(&shelf.volumes.dir, self.tail.usage.ballast_bytes());
        self.has_ballast = laid.is_ok() || active::ballast_bytes(&shelf.volumes.dir) > 0;
        if self.has_ballast { Ok(()) } else { laid }
    }

    fn roll(&mut self, shelf: &VolumeStore, source: Source) -> Result<(), StoreError> {
        shelf.disk.check_present()?;
        self.seal(shelf)?;
        let number = self.tail.position.volume + 1;
        let base_power = shelf.partitioning().base;
        let active = Active::create(&shelf.disk, &shelf.volumes, number, base_power, source)?;
        self.tail.usage.0.entry(number).or_default();
        self.tail.position = active.position();
        self.active = Some(active);
        self.volume_bytes = self.tail.usage.volume_bytes();
        Ok(())
    }

    fn grow(&mut self, shelf: &VolumeStore, bytes: u64) -> Result<(), StoreError> {
        let fits = |active: &Active| {
            active.takes(bytes, self.volume_bytes)
                && active.header.base_power == shelf.partitioning().base
        };
        if !self.active.as_ref().is_some_and(fits) {
            if self.has_ballast {
                self.tend_ballast(shelf)?;
            }
            self.roll(shelf, Source::NewFile)?;
        }
        match &mut self.active {
            Some(active) if shelf.disk.settings.fallocate => {
                active.allocate(bytes, self.volume_bytes)
            }
            _ => Ok(()),
        }
    }

    /// Readies a volume for a round of about `bytes`.
    pub(super) fn make_room(
        &mut self,
        shelf: &VolumeStore,
        bytes: u64,
        priority: Priority,
    ) -> Result<(), StoreError> {
        self.establish(shelf)?;
        // Until there is ballast again, what space there is belongs to compaction.
        if !self.has_ballast && priority < Priority::Compact {
            let is_early = |active: &Active| active.end + bytes < active.allocated / 5;
            match self.tend_ballast(shelf) {
                Err(StoreError::NoSpace)
                    if priority == Priority::Delete
                        && self.active.as_ref().is_none_or(is_early) => {}
                laid => laid?,
            }
        }
        self.grow(shelf, bytes)
    }

    /// Goes on in the ballast. Being renamed, its space is never free for others to take.
    pub(super) fn spend_ballast(&mut self, shelf: &VolumeStore) -> Result<(), StoreError> {
        if active::ballast_bytes(&shelf.volumes.dir) == 0 {
            return Err(StoreError::NoSpace);
        }
        tracing::warn!(
            "{:?} is full; only deletions are taken until it is compacted",
            shelf.volumes.dir
        );
        self.has_ballast = false;
        self.roll(shelf, Source::Ballast)
    }
}
