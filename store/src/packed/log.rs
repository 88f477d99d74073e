//! The end of the log: which volumes take the next records and payloads, and whether there is room.
//! These calls block.
//!
//! Usually one volume is unsealed. When payloads have filled it, the next is begun for them at once,
//! while the first still takes the labels of those in flight. It is sealed when a label arrives for
//! a later volume, so the labels stay in the order of the log.

use std::collections::VecDeque;
use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use spinetail_runtime::memory::{Kind, Reservation};
use spinetail_runtime::{clock, disk};

use super::active::{ActiveVolume, VolumeSource, sync_dir};
use super::change::Location;
use super::overlay::ROW_BYTES;
use super::space::{AreaSize, PayloadArea, VolumeSpace};
use super::usage::{MIN_VOLUME_BYTES, Usage, bytes_for_payloads, next_volume_bytes};
use super::volumes;
use crate::device::ballast::Ballast;
use crate::device::dirs::{Access, lock_dir, make_dirs};
use crate::device::io::DeviceIo;
use crate::error::{IoContext, StoreError};

const MAX_UNSEALED_VOLUMES: usize = 16;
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
    /// Oldest first. The first takes records, and the last takes payloads.
    unsealed: VecDeque<ActiveVolume>,
    /// Where cores reserve space for payloads.
    payload_space: Arc<ArcSwapOption<VolumeSpace>>,
    has_ballast: bool,
    changes_memory: Option<Reservation>,
    /// Keeps other processes out, from when the directory exists.
    pub(super) lock: Option<File>,
    dir: PathBuf,
    device_io: Arc<DeviceIo>,
}

impl Log {
    pub(super) fn new(
        device_io: Arc<DeviceIo>,
        dir: PathBuf,
        payload_space: Arc<ArcSwapOption<VolumeSpace>>,
    ) -> Self {
        Self {
            tail: LogTail::default(),
            unsealed: VecDeque::new(),
            payload_space,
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

    /// The volume that takes the next records.
    pub(super) fn active(&mut self) -> Option<&mut ActiveVolume> {
        self.unsealed.front_mut()
    }

    pub(super) fn active_number(&self) -> Option<u32> {
        self.unsealed.front().map(|active| active.header.number)
    }

    pub(super) fn is_unsealed(&self, number: u32) -> bool {
        self.unsealed.iter().any(|volume| volume.header.number == number)
    }

    /// Seals every volume.
    pub(super) fn seal(&mut self) -> Result<(), StoreError> {
        while !self.unsealed.is_empty() {
            self.seal_active()?;
        }
        Ok(())
    }

    fn seal_active(&mut self) -> Result<(), StoreError> {
        let Some(active) = self.unsealed.pop_front() else { return Ok(()) };
        let number = active.header.number;
        // An open descriptor would keep compaction from freeing the volume's space.
        if self.payload_space.load().as_ref().is_some_and(|space| space.number == number) {
            self.payload_space.store(None);
        }
        if let bytes @ 1.. = active.unlisted_payload_bytes() {
            self.tail.usage.count_unlisted_payloads(number, bytes, clock::now());
        }
        self.move_tail_to_active();
        active.seal(&self.device_io)
    }

    fn move_tail_to_active(&mut self) {
        if let Some(active) = self.unsealed.front() {
            self.tail.usage.0.entry(active.header.number).or_default();
            self.tail.position = active.position();
        }
    }

    /// Brings the ballast to the size that the volumes need. It is no error if an existing one
    /// can't grow.
    pub(super) fn resize_ballast(&mut self) -> Result<(), StoreError> {
        self.device_io.check_present()?;
        let resized = self.resize_ballast_for(0);
        self.has_ballast = resized.is_ok() || Ballast::in_dir(&self.dir).bytes() > 0;
        if self.has_ballast { Ok(()) } else { resized }
    }

    /// `next_target_bytes` is the size of a volume that is about to be begun.
    fn resize_ballast_for(&self, next_target_bytes: u64) -> Result<(), StoreError> {
        let targets = self.unsealed.iter().map(|volume| volume.target_bytes);
        let bytes = self.tail.usage.ballast_bytes(targets.fold(next_target_bytes, u64::max));
        let ballast = Ballast::in_dir(&self.dir);
        ballast.resize(bytes).doing("allocate", &ballast.path)
    }

    /// The size for a new volume. The ballast grows first, so that it can always be compacted.
    fn choose_target_bytes(&mut self, least_bytes: u64) -> Result<u64, StoreError> {
        if !self.has_ballast {
            return Ok(MIN_VOLUME_BYTES);
        }
        let unsealed: u64 = self.unsealed.iter().map(|volume| volume.space.state().used).sum();
        let stored = self.tail.usage.totals().live_bytes + unsealed;
        let space = disk::space(&self.dir).doing("measure", &self.dir)?;
        let target_bytes =
            next_volume_bytes(stored, least_bytes, space, self.device_io.settings.reserve);
        if self.resize_ballast_for(target_bytes).is_ok() {
            return Ok(target_bytes);
        }
        self.resize_ballast().map(|()| MIN_VOLUME_BYTES)
    }

    fn begin_volume(
        &mut self,
        base_power: Option<u8>,
        source: VolumeSource,
        least_bytes: u64,
    ) -> Result<(), StoreError> {
        self.device_io.check_present()?;
        let target_bytes = self.choose_target_bytes(least_bytes)?;
        if self.unsealed.len() == MAX_UNSEALED_VOLUMES {
            self.seal_active()?;
        }
        let last = self.unsealed.back().map_or(self.tail.position.volume, |it| it.header.number);
        self.unsealed.push_back(ActiveVolume::create(
            &self.device_io,
            &self.dir,
            last + 1,
            base_power,
            target_bytes,
            source,
        )?);
        self.move_tail_to_active();
        Ok(())
    }

    /// Fails if what space there is must be left to a higher priority.
    fn check_ballast(&mut self, bytes: u64, priority: Priority) -> Result<(), StoreError> {
        self.create_dir()?;
        // Until there is ballast again, what space there is belongs to compaction.
        if self.has_ballast || priority == Priority::Compact {
            return Ok(());
        }
        // Deletions may use the first fifth of the volume that was the ballast.
        let is_in_first_fifth = |active: &ActiveVolume| {
            active.position().offset + bytes < active.space.state().allocated / 5
        };
        match self.resize_ballast() {
            Err(StoreError::NoSpace)
                if priority == Priority::Delete
                    && self.unsealed.front().is_none_or(is_in_first_fifth) =>
            {
                Ok(())
            }
            resized => resized,
        }
    }

    /// Space for a core to write payloads to.
    pub(super) fn reserve_payloads(
        &mut self,
        base_power: Option<u8>,
        size: AreaSize,
    ) -> Result<PayloadArea, StoreError> {
        self.check_ballast(size.bytes, Priority::Store)?;
        loop {
            let mut least_bytes = bytes_for_payloads(size.bytes, 0, Duration::MAX);
            if let Some(last) = self.unsealed.back() {
                if last.header.base_power == base_power
                    && let Some(area) = last.reserve_payloads(&self.device_io, size)?
                {
                    self.payload_space.store(Some(last.space.clone()));
                    return Ok(area);
                }
                last.space.stop_payloads();
                let since = clock::instant() - last.begun_at;
                least_bytes = bytes_for_payloads(size.bytes, last.target_bytes, since);
            }
            self.begin_volume(base_power, VolumeSource::NewFile, least_bytes)?;
        }
    }

    /// Readies the active volume for a batch of `bytes`. If the batch has labels for payloads that
    /// cores have written, those are in `payload_volume`.
    pub(super) fn make_room(
        &mut self,
        base_power: Option<u8>,
        bytes: u64,
        priority: Priority,
        payload_volume: Option<u32>,
    ) -> Result<&mut ActiveVolume, StoreError> {
        self.check_ballast(bytes, priority)?;
        let takes_batch = |active: &mut ActiveVolume| {
            active.header.base_power == base_power
                && payload_volume.is_none_or(|number| number <= active.header.number)
                && (active.has_room_for(bytes) || active.awaits_labels(bytes))
        };
        while self.unsealed.front_mut().is_some_and(|active| !takes_batch(active)) {
            self.seal_active()?;
        }
        if self.unsealed.is_empty() {
            self.begin_volume(base_power, VolumeSource::NewFile, 0)?;
        }
        let active = self.unsealed.front_mut().expect("one was begun");
        active.reserve_records(&self.device_io, bytes)?;
        Ok(active)
    }

    /// Turns the ballast into the next volume. The file is renamed, so its space is never free for
    /// others to take.
    pub(super) fn roll_into_ballast(&mut self, base_power: Option<u8>) -> Result<(), StoreError> {
        if Ballast::in_dir(&self.dir).bytes() == 0 {
            return Err(StoreError::NoSpace);
        }
        tracing::warn!("{:?} is full; only deletions are taken until it is compacted", self.dir);
        self.has_ballast = false;
        self.seal()?;
        self.begin_volume(base_power, VolumeSource::Ballast, 0)
    }
}
