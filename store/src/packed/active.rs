//! The volume that takes new records, and the ballast that becomes one when the device is full.
//! These calls block.

use std::fs::{self, File, OpenOptions};
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rustix::io::Errno;
use spinetail_runtime::disk;
use spinetail_runtime::memory::{self, Kind, Reservation};

use super::change::{Change, Location};
use super::format::{FIRST_RECORD, HEADER_OFFSETS, Header, Scan, list_in_directory};
use super::volumes::Volumes;
use crate::StoreError;
use crate::disk::DeviceIo;
use crate::error::IoContext;

const BALLAST: &str = "ballast";
const NEW_VOLUME: &str = "new";
/// A volume grows by its own size, within these bounds.
const MIN_GROWTH_BYTES: u64 = 256 << 10;
const MAX_GROWTH_BYTES: u64 = 4 << 20;
/// The directory is kept in memory until the volume is sealed.
const MAX_DIRECTORY_BYTES: usize = 4 << 20;
/// While memory is short, a volume is sealed once its directory has this size.
const SHORT_DIRECTORY_BYTES: usize = 512 << 10;

pub(super) struct Active {
    pub(super) header: Header,
    file: File,
    path: PathBuf,
    pub(super) end: u64,
    pub(super) allocated: u64,
    directory: Vec<u8>,
    directory_memory: Reservation,
}

pub(super) enum Source {
    NewFile,
    Ballast,
}

pub(super) fn sync_dir(disk: &DeviceIo, dir: &Path) -> Result<(), StoreError> {
    disk::sync_all(&File::open(dir).doing("open", dir)?).map_err(|error| disk.fail(error))
}

fn allocate(file: &File, from: u64, to: u64) -> Result<(), Errno> {
    match disk::allocate(file, from..to) {
        Err(Errno::OPNOTSUPP) => Ok(()),
        allocated => allocated,
    }
}

/// Brings the ballast to `bytes`. If there is no room for that, it stays as it was.
pub(super) fn lay_ballast(dir: &Path, bytes: u64) -> Result<(), StoreError> {
    let path = dir.join(BALLAST);
    let lay = || {
        let file = OpenOptions::new().write(true).create(true).truncate(false).open(&path)?;
        let had = file.metadata()?.len();
        if had >= bytes {
            return if had > bytes { file.set_len(bytes) } else { Ok(()) };
        }
        allocate(&file, had, bytes).or_else(|error| file.set_len(had).and(Err(error.into())))
    };
    lay().doing("allocate", &path)
}

pub(super) fn ballast_bytes(dir: &Path) -> u64 {
    fs::metadata(dir.join(BALLAST)).map_or(0, |ballast| ballast.len())
}

impl Active {
    /// The volume gets its name only once its header is on the disk.
    pub(super) fn create(
        disk: &DeviceIo,
        volumes: &Volumes,
        number: u32,
        base_power: Option<u8>,
        source: Source,
    ) -> Result<Self, StoreError> {
        let header = Header { number, secret: RandomState::new().hash_one(number), base_power };
        let draft =
            volumes.dir.join(if matches!(source, Source::Ballast) { BALLAST } else { NEW_VOLUME });
        let path = volumes.path(number);
        let mut options = OpenOptions::new();
        options.write(true).create(true).truncate(matches!(source, Source::NewFile));
        let file = options.open(&draft).doing("make", &draft)?;
        for offset in HEADER_OFFSETS {
            file.write_all_at(&header.encode(), offset).doing("write", &draft)?;
        }
        let allocated = file.metadata().doing("inspect", &draft)?.len();
        disk::sync_all(&file).map_err(|error| disk.fail(error))?;
        fs::rename(&draft, &path).doing("name", &path)?;
        sync_dir(disk, &volumes.dir)?;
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

    /// Takes up a volume that an earlier run left unsealed, in order to seal it.
    pub(super) fn resume(path: PathBuf, header: Header, scan: &Scan) -> Result<Self, StoreError> {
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

    /// An empty volume takes any round, and no allocated space goes to waste.
    pub(super) fn takes(&self, bytes: u64, volume_bytes: u64) -> bool {
        self.end == FIRST_RECORD
            || (self.end + bytes <= volume_bytes.max(self.allocated)
                && self.has_room_in_directory())
    }

    /// Makes sure of the space for `bytes` more.
    pub(super) fn allocate(&mut self, bytes: u64, volume_bytes: u64) -> Result<(), StoreError> {
        let needed = self.end + bytes;
        if needed <= self.allocated {
            return Ok(());
        }
        let ample = (needed + self.end.clamp(MIN_GROWTH_BYTES, MAX_GROWTH_BYTES)).min(volume_bytes);
        let grow = |to| allocate(&self.file, self.allocated, to).map(|()| to);
        self.allocated =
            grow(ample.max(needed)).or_else(|_| grow(needed)).doing("allocate", &self.path)?;
        Ok(())
    }

    /// Returns once `records` would survive a power cut.
    pub(super) fn append(&mut self, disk: &DeviceIo, records: &[u8]) -> Result<(), StoreError> {
        if let Err(error) = self.file.write_all_at(records, self.end) {
            // Records that the index never learns of must not turn up in a replay.
            self.allocated = self.end;
            self.cut_and_sync(self.end).map_err(|error| disk.fail(error))?;
            return Err(error).doing("write", &self.path);
        }
        disk::sync_data(&self.file).map_err(|error| disk.fail(error))?;
        self.end += records.len() as u64;
        // Without it, damage to these records would pass for a torn write. It needs no sync.
        let receipt = self.header.receipt(self.end);
        if self.file.write_all_at(&receipt, self.end).is_ok() {
            self.end += receipt.len() as u64;
        }
        Ok(())
    }

    fn cut_and_sync(&self, length: u64) -> io::Result<()> {
        self.file.set_len(length)?;
        disk::sync_data(&self.file)
    }

    /// Ends the volume with its directory. If there is no room for one, readers scan the records.
    pub(super) fn seal(mut self, disk: &DeviceIo) -> Result<(), StoreError> {
        // The directory vouches for the records, which a killed process may have left unsynced.
        disk::sync_data(&self.file).map_err(|error| disk.fail(error))?;
        self.directory.extend(self.header.trailer(self.end, &self.directory));
        let written = self.file.write_all_at(&self.directory, self.end);
        let length = self.end + written.map_or(0, |()| self.directory.len() as u64);
        self.cut_and_sync(length).map_err(|error| disk.fail(error))
    }
}
