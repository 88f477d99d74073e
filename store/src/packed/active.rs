//! An unsealed volume, to which records are appended by direct I/O. These calls block.
//!
//! A batch starts in the block in which the one before it ended, so small batches waste no space.
//! That block is written again with the same bytes at its start.

use std::fs::{self, File, OpenOptions};
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use rustix::io::Errno;
use spinetail_runtime::memory::{self, Kind, Reservation};
use spinetail_runtime::{Buffer, clock, disk};

use super::change::{Change, Location, Placement};
use super::file_handle::{FileHandle, ReadMode};
use super::format::{
    FIRST_RECORD, HEADER_OFFSETS, MAX_MARKER_BYTES, VolumeHeader, VolumeScan, list_in_directory,
};
use super::payload::body_bytes;
use super::records::RecordBuffer;
use super::space::{AreaSize, PayloadArea, VolumeSpace};
use super::usage::MIN_VOLUME_BYTES;
use super::volumes;
use crate::device::ballast::Ballast;
use crate::device::direct_io::{self, Alignment};
use crate::device::files::allocate_if_supported;
use crate::device::io::DeviceIo;
use crate::error::{IoContext, StoreError};

const NEW_VOLUME: &str = "new";
const MIN_GROWTH_BYTES: u64 = 256 << 10;
/// No payload is put before this offset, so that the first labels are found at the volume's start.
const FIRST_RUN_BYTES: u64 = 16 << 10;
const MAX_BYTES_WHEN_FULL: u64 = 2 << 20;
/// The directory is kept in memory until the volume is sealed. This is a GiB of 4 KiB objects.
const MAX_DIRECTORY_BYTES: usize = 15 << 20;
/// While memory is short, a volume is sealed once its directory has this size.
const SHORT_DIRECTORY_BYTES: usize = 512 << 10;

pub(super) struct ActiveVolume {
    pub(super) header: VolumeHeader,
    pub(super) space: Arc<VolumeSpace>,
    /// The size at which it is full.
    pub(super) target_bytes: u64,
    pub(super) begun_at: Instant,
    /// The end of the last record.
    end: u64,
    /// The same without a sync marker that may follow the last batch, since that is not synced.
    synced_end: u64,
    /// The space that the log has reserved for its next records.
    spare: Range<u64>,
    /// What the block in which `spare` starts has before that.
    partial_block: Vec<u8>,
    /// No sync marker follows the last batch yet.
    needs_marker: bool,
    /// The size of the bodies that cores have written here and that have got a label.
    listed_body_bytes: u64,
    bytes_since_full: u64,
    directory: Vec<u8>,
    directory_memory: Reservation,
}

pub(super) enum VolumeSource {
    NewFile,
    Ballast,
}

pub(super) fn sync_dir(device_io: &DeviceIo, dir: &Path) -> Result<(), StoreError> {
    disk::sync_all(&File::open(dir).doing("open", dir)?).map_err(|error| device_io.fail(error))
}

impl ActiveVolume {
    fn new(header: VolumeHeader, space: Arc<VolumeSpace>) -> Self {
        Self {
            header,
            space,
            target_bytes: 0,
            begun_at: clock::instant(),
            end: FIRST_RECORD,
            synced_end: FIRST_RECORD,
            spare: 0..0,
            partial_block: Vec::new(),
            needs_marker: false,
            listed_body_bytes: 0,
            bytes_since_full: 0,
            directory: Vec::new(),
            directory_memory: Reservation::new(Kind::Deferred),
        }
    }

    /// The volume gets its name only once its header is on the disk.
    pub(super) fn create(
        device_io: &DeviceIo,
        dir: &Path,
        number: u32,
        base_power: Option<u8>,
        target_bytes: u64,
        source: VolumeSource,
    ) -> Result<Self, StoreError> {
        let header =
            VolumeHeader { number, secret: RandomState::new().hash_one(number), base_power };
        let temp_path = match source {
            VolumeSource::NewFile => dir.join(NEW_VOLUME),
            VolumeSource::Ballast => Ballast::in_dir(dir).path,
        };
        let mut options = OpenOptions::new();
        options.read(true).write(true).create(true);
        options.truncate(matches!(source, VolumeSource::NewFile));
        let file = options.open(&temp_path).doing("make", &temp_path)?;
        let alignment = direct_io::enable(&file).unwrap_or(Alignment::PAGE);

        let first_run_end = alignment.round_up(FIRST_RUN_BYTES);
        let mut start = RecordBuffer::new(0, first_run_end);
        let filler_bytes = start.bytes.len();
        for offset in HEADER_OFFSETS {
            start.bytes.resize(filler_bytes + offset as usize, 0);
            start.bytes.extend(header.encode());
        }
        let partial_block = start.partial_block(alignment).to_vec();
        start.bytes.resize(filler_bytes + first_run_end as usize, 0);
        file.write_all_at(start.whole_blocks(alignment), 0).doing("write", &temp_path)?;
        let allocated = file.metadata().doing("inspect", &temp_path)?.len();
        disk::sync_all(&file).map_err(|error| device_io.fail(error))?;
        let path = volumes::path(dir, number);
        fs::rename(&temp_path, &path).doing("name", &path)?;
        sync_dir(device_io, dir)?;

        let handle = FileHandle::new(file, path, ReadMode::Direct, &device_io.workers);
        let space = VolumeSpace::new(number, handle, first_run_end..allocated);
        let spare = FIRST_RECORD..first_run_end;
        Ok(Self { target_bytes, spare, partial_block, ..Self::new(header, space) })
    }

    /// Seals a volume that an earlier run has left unsealed.
    pub(super) fn seal_scanned(
        device_io: &DeviceIo,
        path: PathBuf,
        header: VolumeHeader,
        scan: &VolumeScan,
    ) -> Result<(), StoreError> {
        let file = OpenOptions::new().write(true).open(&path).doing("open", &path)?;
        let handle = FileHandle::new(file, path, ReadMode::Direct, &device_io.workers);
        let used = handle.direct.unwrap_or(Alignment::PAGE).round_up(scan.used_bytes());
        let space = VolumeSpace::new(header.number, handle, used..used);
        let mut volume = Self::new(header, space);
        scan.changes.iter().for_each(|(offset, change)| volume.list(*offset, change));
        // This also waits for any write that the killed process still has at the device.
        volume.space.handle.file().set_len(used).map_err(|error| device_io.fail(error))?;
        volume.seal(device_io)
    }

    pub(super) fn position(&self) -> Location {
        Location { volume: self.header.number, offset: self.end }
    }

    /// Adds the record whose label ends at `offset` to the directory.
    pub(super) fn list(&mut self, offset: u64, change: &Change) {
        if change.placement(offset) == Placement::Apart {
            self.listed_body_bytes += change.added.map_or(0, |entry| body_bytes(entry.length));
        }
        list_in_directory(&mut self.directory, offset, change);
        self.directory_memory.resize_if_room(self.directory.capacity());
    }

    fn has_room_in_directory(&self) -> bool {
        let bytes = self.directory.len();
        let capacity = self.directory.capacity();
        let is_about_to_double = bytes >= SHORT_DIRECTORY_BYTES.max(capacity / 8 * 7);
        bytes < MAX_DIRECTORY_BYTES
            && (!is_about_to_double || memory::has_room(Kind::Deferred, capacity))
    }

    /// Whether `bytes` more fit. An empty volume takes any number, and a volume may exceed its
    /// target to use space that is already allocated.
    pub(super) fn has_room_for(&self, bytes: u64) -> bool {
        let space = self.space.state();
        let is_empty = self.end == FIRST_RECORD && space.body_bytes == 0;
        let fits = space.used + bytes <= self.target_bytes.max(space.allocated);
        space.takes_payloads && (is_empty || (fits && self.has_room_in_directory()))
    }

    /// Whether a volume that is full should stay unsealed for a batch of `bytes`, because labels are
    /// still to come. A slow upload can't keep it so for long. From now on it takes no payloads.
    pub(super) fn awaits_labels(&mut self, bytes: u64) -> bool {
        self.bytes_since_full += bytes;
        self.space.stop_payloads().areas_in_use > 0 && self.bytes_since_full <= MAX_BYTES_WHEN_FULL
    }

    /// Gives the file blocks up to `needed` at least. Without blocks, a direct write would wait for
    /// all others. Growing waits for them too, so a large volume gets all of its blocks at once.
    fn grow(&self, device_io: &DeviceIo, needed: u64) -> Result<(), StoreError> {
        let space = &self.space;
        let allocated = space.state().allocated;
        let grow = |to| -> Result<u64, Errno> {
            if device_io.settings.fallocate && to > allocated {
                allocate_if_supported(space.handle.file(), allocated..to)?;
            }
            Ok(to.max(allocated))
        };
        let ample = match self.target_bytes {
            ..=MIN_VOLUME_BYTES => self.target_bytes.min(needed + needed.max(MIN_GROWTH_BYTES)),
            large => large,
        };
        let grown = grow(ample.max(needed)).or_else(|_| {
            // ext4 keeps the blocks that it has found, which may be all that the device had.
            let _ = space.handle.file().set_len(allocated);
            grow(needed)
        });
        space.set_allocated(grown.doing("allocate", &space.handle.path)?);
        Ok(())
    }

    /// `None` if the volume is full.
    pub(super) fn reserve_payloads(
        &self,
        device_io: &DeviceIo,
        size: AreaSize,
    ) -> Result<Option<PayloadArea>, StoreError> {
        while self.has_room_for(size.bytes) {
            if let Some(area) = self.space.reserve_payloads(size) {
                return Ok(Some(area));
            }
            self.grow(device_io, self.space.state().used + size.bytes)?;
        }
        Ok(None)
    }

    /// Reserves space for a batch of `bytes`, with a sync marker before it and after it.
    pub(super) fn reserve_records(
        &mut self,
        device_io: &DeviceIo,
        bytes: u64,
    ) -> Result<(), StoreError> {
        let bytes = bytes + 2 * MAX_MARKER_BYTES;
        while self.spare.end - self.spare.start < bytes {
            match self.space.reserve_records(self.spare.clone(), bytes) {
                Ok(spare) => {
                    if spare.start != self.spare.start {
                        self.partial_block.clear();
                    }
                    self.spare = spare;
                }
                Err(needed) => self.grow(device_io, needed)?,
            }
        }
        Ok(())
    }

    /// The buffer for the next batch. It starts with a sync marker if one is due.
    pub(super) fn begin_batch(&self) -> RecordBuffer {
        let start = self.spare.start - self.partial_block.len() as u64;
        let mut records = RecordBuffer::new(start, self.spare.end - start);
        records.bytes.extend_from_slice(&self.partial_block);
        let previous_run_end = (self.spare.start != self.end).then_some(self.synced_end);
        if self.needs_marker || previous_run_end.is_some() {
            let base = records.base();
            self.header.append_sync_marker(&mut records.bytes, base, previous_run_end);
        }
        records
    }

    /// Whether the reserved space holds `records`, and a sync marker after them. If not, the error
    /// is their size.
    pub(super) fn check_fit(&self, records: &RecordBuffer) -> Result<(), u64> {
        let fits = records.end() + MAX_MARKER_BYTES <= self.spare.end;
        if fits { Ok(()) } else { Err(records.end() - self.spare.start) }
    }

    /// Returns once `records` would survive a power cut, and so would the payloads that cores had
    /// written for them.
    pub(super) fn append(
        &mut self,
        device_io: &DeviceIo,
        mut records: RecordBuffer,
    ) -> Result<(), StoreError> {
        if let Err(error) = self.write(&mut records) {
            // Records that the index never learns of must not turn up in a replay.
            self.erase(&mut records).map_err(|error| device_io.fail(error))?;
            return Err(error).doing("write", &self.space.handle.path);
        }
        disk::sync_data(self.space.handle.file()).map_err(|error| device_io.fail(error))?;
        self.synced_end = self.end;
        self.needs_marker = true;
        Ok(())
    }

    /// Without a marker, damage to the last batch would look like a torn write. The next batch
    /// starts with one, so this is for when none is waiting. The marker itself needs no sync.
    pub(super) fn mark_synced(&mut self, device_io: &DeviceIo) -> Result<(), StoreError> {
        if !self.needs_marker {
            return Ok(());
        }
        match self.write(&mut self.begin_batch()) {
            Ok(()) => self.needs_marker = false,
            Err(error) if error.kind() == io::ErrorKind::StorageFull => {}
            // The block also holds records that have been acknowledged.
            Err(error) => return Err(device_io.fail(error)),
        }
        Ok(())
    }

    fn write(&mut self, records: &mut RecordBuffer) -> io::Result<()> {
        let alignment = self.space.alignment;
        let start = records.start;
        let end = records.end();
        let partial_block = records.partial_block(alignment).to_vec();
        self.space.handle.file().write_all_at(records.whole_blocks(alignment), start)?;
        self.end = end;
        self.spare.start = end;
        self.partial_block = partial_block;
        Ok(())
    }

    /// Puts zeros where `records` may have been written in part. On a full device that write may
    /// fail too, so what counts is what can be read back.
    fn erase(&self, records: &mut RecordBuffer) -> io::Result<()> {
        let file = self.space.handle.file();
        let start = records.start;
        let kept = self.partial_block.len();
        let blocks = records.whole_blocks(self.space.alignment);
        blocks[kept..].fill(0);
        let written = file.write_all_at(blocks, start);
        disk::sync_data(file)?;
        if let Err(error) = written {
            let found = disk::read_blocking(file, start, Buffer::aligned(blocks.len()))?;
            if found.len() < kept || !blocks.starts_with(&found) {
                return Err(error);
            }
        }
        Ok(())
    }

    /// The size of the payloads here that have no label. From now on it takes no more.
    pub(super) fn unlisted_payload_bytes(&self) -> u64 {
        self.space.stop_payloads().body_bytes - self.listed_body_bytes
    }

    /// Ends the volume with its directory. If there is no room for one, readers scan the records.
    /// A core may still be writing a payload, but only before the directory.
    pub(super) fn seal(mut self, device_io: &DeviceIo) -> Result<(), StoreError> {
        let fail = |error| device_io.fail(error);
        let offset = self.space.stop_payloads().used;
        self.mark_synced(device_io)?;
        let file = self.space.handle.file();
        // A directory implies that its records are synced, which a killed process may not have
        // done.
        disk::sync_data(file).map_err(fail)?;
        let trailer = self.header.trailer(offset, &self.directory);
        let alignment = self.space.alignment;
        let bytes = (self.directory.len() + trailer.len()) as u64;
        let mut blocks = RecordBuffer::new(offset, alignment.round_up(bytes));
        blocks.bytes.extend_from_slice(&self.directory);
        blocks.bytes.extend_from_slice(&trailer);
        let written = file.write_all_at(blocks.whole_blocks(alignment), offset);
        file.set_len(offset + written.map_or(0, |()| bytes)).map_err(fail)?;
        disk::sync_data(file).map_err(fail)
    }
}
