//! The active volume, to which new records are appended. These calls block.

use std::fs::{self, File, OpenOptions};
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use spinetail_runtime::disk;
use spinetail_runtime::memory::{self, Kind, Reservation};

use super::change::{Change, Location};
use super::format::{FIRST_RECORD, HEADER_OFFSETS, VolumeHeader, VolumeScan, list_in_directory};
use super::volumes;
use crate::device::ballast::Ballast;
use crate::device::files::allocate_if_supported;
use crate::device::io::DeviceIo;
use crate::error::{IoContext, StoreError};

const NEW_VOLUME: &str = "new";
/// A volume grows by its own size, within these bounds.
const MIN_GROWTH_BYTES: u64 = 256 << 10;
const MAX_GROWTH_BYTES: u64 = 4 << 20;
/// The directory is kept in memory until the volume is sealed.
const MAX_DIRECTORY_BYTES: usize = 4 << 20;
/// While memory is short, a volume is sealed once its directory has this size.
const SHORT_DIRECTORY_BYTES: usize = 512 << 10;

pub(super) struct ActiveVolume {
    pub(super) header: VolumeHeader,
    file: File,
    path: PathBuf,
    pub(super) end: u64,
    pub(super) allocated: u64,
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
    /// The volume gets its name only once its header is on the disk.
    pub(super) fn create(
        device_io: &DeviceIo,
        dir: &Path,
        number: u32,
        base_power: Option<u8>,
        source: VolumeSource,
    ) -> Result<Self, StoreError> {
        let header =
            VolumeHeader { number, secret: RandomState::new().hash_one(number), base_power };
        let temp_path = match source {
            VolumeSource::NewFile => dir.join(NEW_VOLUME),
            VolumeSource::Ballast => Ballast::in_dir(dir).path,
        };
        let path = volumes::path(dir, number);
        let mut options = OpenOptions::new();
        options.write(true).create(true).truncate(matches!(source, VolumeSource::NewFile));
        let file = options.open(&temp_path).doing("make", &temp_path)?;
        for offset in HEADER_OFFSETS {
            file.write_all_at(&header.encode(), offset).doing("write", &temp_path)?;
        }
        let allocated = file.metadata().doing("inspect", &temp_path)?.len();
        disk::sync_all(&file).map_err(|error| device_io.fail(error))?;
        fs::rename(&temp_path, &path).doing("name", &path)?;
        sync_dir(device_io, dir)?;
        Ok(Self {
            header,
            file,
            path,
            end: FIRST_RECORD,
            allocated,
            directory: Vec::new(),
            directory_memory: Reservation::new(Kind::Deferred),
        })
    }

    /// Opens a volume that an earlier run left unsealed, in order to seal it.
    pub(super) fn resume(
        path: PathBuf,
        header: VolumeHeader,
        scan: &VolumeScan,
    ) -> Result<Self, StoreError> {
        let file = OpenOptions::new().write(true).open(&path).doing("open", &path)?;
        let mut active = Self {
            header,
            file,
            path,
            end: scan.end,
            allocated: 0,
            directory: Vec::new(),
            directory_memory: Reservation::new(Kind::Deferred),
        };
        scan.changes.iter().for_each(|(offset, change)| active.list(*offset, change));
        Ok(active)
    }

    pub(super) fn position(&self) -> Location {
        Location { volume: self.header.number, offset: self.end }
    }

    pub(super) fn list(&mut self, offset: u64, change: &Change) {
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

    /// Whether a batch of `bytes` fits. An empty volume takes any batch, and a volume may exceed
    /// `volume_bytes` to use space that is already allocated.
    pub(super) fn has_room_for(&self, bytes: u64, volume_bytes: u64) -> bool {
        self.end == FIRST_RECORD
            || (self.end + bytes <= volume_bytes.max(self.allocated)
                && self.has_room_in_directory())
    }

    /// Allocates the space for `bytes` more.
    pub(super) fn allocate(&mut self, bytes: u64, volume_bytes: u64) -> Result<(), StoreError> {
        let needed = self.end + bytes;
        if needed <= self.allocated {
            return Ok(());
        }
        let ample = (needed + self.end.clamp(MIN_GROWTH_BYTES, MAX_GROWTH_BYTES)).min(volume_bytes);
        let grow = |to| allocate_if_supported(&self.file, self.allocated..to).map(|()| to);
        self.allocated =
            grow(ample.max(needed)).or_else(|_| grow(needed)).doing("allocate", &self.path)?;
        Ok(())
    }

    /// Returns once `records` would survive a power cut.
    pub(super) fn append(
        &mut self,
        device_io: &DeviceIo,
        records: &[u8],
    ) -> Result<(), StoreError> {
        if let Err(error) = self.file.write_all_at(records, self.end) {
            // Records that the index never learns of must not turn up in a replay.
            self.allocated = self.end;
            self.cut_and_sync(self.end).map_err(|error| device_io.fail(error))?;
            return Err(error).doing("write", &self.path);
        }
        disk::sync_data(&self.file).map_err(|error| device_io.fail(error))?;
        self.end += records.len() as u64;
        // Without the marker, damage to these records would look like a torn write. The marker
        // itself needs no sync.
        let sync_marker = self.header.sync_marker(self.end);
        if self.file.write_all_at(&sync_marker, self.end).is_ok() {
            self.end += sync_marker.len() as u64;
        }
        Ok(())
    }

    fn cut_and_sync(&self, length: u64) -> io::Result<()> {
        self.file.set_len(length)?;
        disk::sync_data(&self.file)
    }

    /// Ends the volume with its directory. If there is no room for one, readers scan the records.
    pub(super) fn seal(mut self, device_io: &DeviceIo) -> Result<(), StoreError> {
        // A directory implies that its records are synced, which a killed process may not have
        // done.
        disk::sync_data(&self.file).map_err(|error| device_io.fail(error))?;
        self.directory.extend(self.header.trailer(self.end, &self.directory));
        let written = self.file.write_all_at(&self.directory, self.end);
        let length = self.end + written.map_or(0, |()| self.directory.len() as u64);
        self.cut_and_sync(length).map_err(|error| device_io.fail(error))
    }
}
