//! The end of the log: which volume takes the next batch, and whether there is room. These calls
//! block.

use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;

use spinetail_runtime::memory::{Kind, Reservation};

use super::active::{ActiveVolume, VolumeSource, sync_dir};
use super::change::Location;
use super::overlay::ROW_BYTES;
use super::usage::Usage;
use super::volumes;
use crate::device::ballast::Ballast;
use crate::device::dirs::{Access, lock_dir, make_dirs};
use crate::device::io::DeviceIo;
use crate::error::{IoContext, StoreError};

/// A checkpoint starts after this many changes. More would cost LMDB fewer page writes for each,
/// and cost memory and time at a restart.
pub(super) const CHECKPOINT_CHANGES: usize = if cfg!(test) { 64 } else { 65_536 };
/// Changes draw on the memory budget in steps of so many. A log always gets its first step.
const CHANGES_PER_STEP: usize = 1024;

/// Who may use the last of a device's space. Each may use more than those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Priority {
    Store,
    Delete,
    Compact,
}

/// The state of the log at its end.
#[derive(Default)]
pub(super) struct LogTail {
    pub(super) position: Location,
    /// Has counts for each volume that exists.
    pub(super) usage: Usage,
    /// The number of changes since the last checkpoint was begun.
    pub(super) changes: usize,
    /// Whether the replay had to skip records.
    pub(super) has_gaps: bool,
}

pub(super) struct Log {
    pub(super) tail: LogTail,
    pub(super) active: Option<ActiveVolume>,
    volume_bytes: u64,
    has_ballast: bool,
    changes_memory: Option<Reservation>,
    /// Keeps other processes out, from when the directory exists.
    pub(super) lock: Option<File>,
    dir: PathBuf,
    device_io: Arc<DeviceIo>,
}

impl Log {
    pub(super) fn new(device_io: Arc<DeviceIo>, dir: PathBuf) -> Self {
        Self {
            tail: LogTail::default(),
            active: None,
            volume_bytes: 0,
            has_ballast: false,
            changes_memory: None,
            lock: None,
            dir,
            device_io,
        }
    }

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
    pub(super) fn create_dir(&mut self) -> Result<(), StoreError> {
        let dir = &self.dir;
        if self.lock.is_some() {
            return Ok(());
        }
        self.device_io.check_present()?;
        make_dirs(dir, &self.device_io.path).doing("make", dir)?;
        let lock = lock_dir(dir, Access::Exclusive)?;
        if !volumes::list(dir)?.is_empty() {
            return Err(StoreError::InUse(dir.clone()));
        }
        sync_dir(&self.device_io, &self.device_io.path)?;
        self.lock = Some(lock);
        Ok(())
    }

    pub(super) fn seal(&mut self) -> Result<(), StoreError> {
        self.active.take().map_or(Ok(()), |active| active.seal(&self.device_io))
    }

    /// Brings the ballast to the size that the volumes need. It is no error if an existing one
    /// can't grow.
    pub(super) fn resize_ballast(&mut self) -> Result<(), StoreError> {
        self.device_io.check_present()?;
        let ballast = Ballast::in_dir(&self.dir);
        let resized =
            ballast.resize(self.tail.usage.ballast_bytes()).doing("allocate", &ballast.path);
        self.has_ballast = resized.is_ok() || ballast.bytes() > 0;
        if self.has_ballast { Ok(()) } else { resized }
    }

    fn roll(&mut self, base_power: Option<u8>, source: VolumeSource) -> Result<(), StoreError> {
        self.device_io.check_present()?;
        self.seal()?;
        let number = self.tail.position.volume + 1;
        let active = ActiveVolume::create(&self.device_io, &self.dir, number, base_power, source)?;
        self.tail.usage.0.entry(number).or_default();
        self.tail.position = active.position();
        self.active = Some(active);
        self.volume_bytes = self.tail.usage.volume_bytes();
        Ok(())
    }

    fn grow(&mut self, base_power: Option<u8>, bytes: u64) -> Result<(), StoreError> {
        let fits = |active: &ActiveVolume| {
            active.has_room_for(bytes, self.volume_bytes) && active.header.base_power == base_power
        };
        if !self.active.as_ref().is_some_and(fits) {
            if self.has_ballast {
                self.resize_ballast()?;
            }
            self.roll(base_power, VolumeSource::NewFile)?;
        }
        match &mut self.active {
            Some(active) if self.device_io.settings.fallocate => {
                active.allocate(bytes, self.volume_bytes)
            }
            _ => Ok(()),
        }
    }

    /// Readies a volume for a batch of about `bytes`.
    pub(super) fn make_room(
        &mut self,
        base_power: Option<u8>,
        bytes: u64,
        priority: Priority,
    ) -> Result<(), StoreError> {
        self.create_dir()?;
        // Until there is ballast again, what space there is belongs to compaction.
        if !self.has_ballast && priority < Priority::Compact {
            // Deletions may use the first fifth of the volume that was the ballast.
            let is_in_first_fifth =
                |active: &ActiveVolume| active.end + bytes < active.allocated / 5;
            match self.resize_ballast() {
                Err(StoreError::NoSpace)
                    if priority == Priority::Delete
                        && self.active.as_ref().is_none_or(is_in_first_fifth) => {}
                resized => resized?,
            }
        }
        self.grow(base_power, bytes)
    }

    /// Turns the ballast into the next volume. The file is renamed, so its space is never free for
    /// others to take.
    pub(super) fn roll_into_ballast(&mut self, base_power: Option<u8>) -> Result<(), StoreError> {
        if Ballast::in_dir(&self.dir).bytes() == 0 {
            return Err(StoreError::NoSpace);
        }
        tracing::warn!("{:?} is full; only deletions are taken until it is compacted", self.dir);
        self.has_ballast = false;
        self.roll(base_power, VolumeSource::Ballast)
    }
}
