//! The volume files of one policy, for those who read them.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use memmap2::{Advice, Mmap, MmapOptions};
use rustix::fs::{SeekFrom, fadvise, seek};
use rustix::io::Errno;
use spinetail_protocol::PolicyIndex;
use spinetail_runtime::{Workers, disk};

use super::file_handle::{FileHandle, ReadMode};
use super::format::{
    self, HEADER_BYTES, HEADER_OFFSETS, HeaderError, TRAILER_BYTES, VolumeHeader, VolumeScan,
};
use super::open_volumes::OpenVolumes;
use crate::device::dirs::list_if_dir;
use crate::device::io::DeviceIo;
use crate::error::{IoContext, StoreError};

/// What one bad sector costs.
const PIECE_BYTES: usize = 4096;

pub(super) struct Volumes {
    pub(super) dir: PathBuf,
    workers: Workers,
    open: OpenVolumes,
}

/// What was read from a volume.
pub(super) struct VolumeContents {
    /// `None` if both copies are damaged, and then nothing else is known.
    pub(super) header: Option<VolumeHeader>,
    pub(super) scan: VolumeScan,
    pub(super) is_sealed: bool,
}

impl VolumeContents {
    pub(super) fn is_damaged(&self) -> bool {
        self.header.is_none() || !self.scan.damage.is_empty()
    }
}

/// Not under `objects[-N]`, where Swift's reconstructor deletes whatever is no partition.
pub(super) fn directory(device_io: &DeviceIo, policy: PolicyIndex) -> PathBuf {
    device_io.path.join(policy.qualify("packed"))
}

/// The numbers of the volumes in `dir`, in the order in which they were written.
pub(super) fn list(dir: &Path) -> Result<Vec<u32>, StoreError> {
    list_if_dir(dir, |name| name.strip_suffix(".volume")?.parse().ok())
}

pub(super) fn path(dir: &Path, number: u32) -> PathBuf {
    dir.join(format!("{number:010}.volume"))
}

impl Volumes {
    pub(super) fn new(dir: PathBuf, workers: Workers) -> Self {
        Self { dir, workers, open: OpenVolumes::new() }
    }

    pub(super) fn path(&self, number: u32) -> PathBuf {
        path(&self.dir, number)
    }

    pub(super) fn if_open(&self, number: u32, mode: ReadMode) -> Option<Arc<FileHandle>> {
        self.open.get(number, mode)
    }

    /// `None` if the volume is gone. This blocks.
    pub(super) fn open(
        &self,
        number: u32,
        mode: ReadMode,
    ) -> Result<Option<Arc<FileHandle>>, StoreError> {
        if let Some(handle) = self.if_open(number, mode) {
            return Ok(Some(handle));
        }
        let Some(handle) = FileHandle::open(self.path(number), mode, &self.workers)? else {
            return Ok(None);
        };
        // What follows a record is another object, or is still being written.
        let _ = fadvise(handle.file(), 0, None, rustix::fs::Advice::Random);
        let handle = Arc::new(handle);
        self.open.insert(number, mode, handle.clone());
        // Had compaction removed it just now, we would keep its space from being freed.
        if !handle.path.exists() {
            self.close(number);
        }
        Ok(Some(handle))
    }

    pub(super) fn close(&self, number: u32) {
        self.open.close(number);
    }

    /// `None` if both copies are damaged. This blocks.
    pub(super) fn header(&self, number: u32) -> Result<Option<VolumeHeader>, StoreError> {
        let path = self.path(number);
        let file = File::open(&path).doing("open", &path)?;
        read_header(&file, &path, number)
    }

    /// Reads the directory of a volume that takes no more records, or else the records. This
    /// blocks.
    pub(super) fn contents(&self, number: u32) -> Result<VolumeContents, StoreError> {
        let header = self.header(number)?;
        let path = self.path(number);
        let Some(known) = header else {
            return Ok(VolumeContents { header, scan: VolumeScan::default(), is_sealed: false });
        };
        let file = File::open(&path).doing("open", &path)?;
        if let Some(scan) = read_directory(&file, known, map) {
            return Ok(VolumeContents { header, scan, is_sealed: true });
        }
        // After a failed sync, the page cache may show records that the disk lacks.
        evict(&file).doing("sync", &path)?;
        let scan = scan_records(&file, known).doing("read", &path)?;
        for gap in &scan.damage {
            tracing::error!("{path:?} is damaged in bytes {gap:?}; skipping the records there");
        }
        Ok(VolumeContents { header, scan, is_sealed: false })
    }
}

/// `None` if both copies are damaged.
pub(super) fn read_header(
    file: &File,
    path: &Path,
    number: u32,
) -> Result<Option<VolumeHeader>, StoreError> {
    for offset in HEADER_OFFSETS {
        let mut bytes = [0; HEADER_BYTES];
        match file.read_exact_at(&mut bytes, offset).map(|()| VolumeHeader::decode(&bytes)) {
            Ok(Ok(header)) if header.number == number => return Ok(Some(header)),
            Ok(Err(HeaderError::Newer(found))) => {
                return Err(StoreError::NewerFormat {
                    path: path.into(),
                    format: "volume",
                    found,
                    known: format::VERSION,
                });
            }
            _ => tracing::error!("{path:?} has a damaged header at byte {offset}"),
        }
    }
    Ok(None)
}

/// Makes the next read come from the disk.
fn evict(file: &File) -> io::Result<()> {
    disk::sync_data(file)?;
    Ok(fadvise(file, 0, None, rustix::fs::Advice::DontNeed)?)
}

/// Leaves out the blocks at the end that were allocated and never written.
fn written_bytes(file: &File) -> io::Result<u64> {
    let mut end = 0;
    loop {
        match seek(file, SeekFrom::Data(end)) {
            Ok(start) => end = seek(file, SeekFrom::Hole(start))?,
            Err(Errno::NXIO) => return Ok(end),
            Err(_) => return Ok(file.metadata()?.len()),
        }
    }
}

fn scan_records(file: &File, header: VolumeHeader) -> io::Result<VolumeScan> {
    match map(file, 0..written_bytes(file)?) {
        Ok(volume) => Ok(header.scan(&volume)),
        Err(_) => read_records(file, header),
    }
}

/// As [`scan_records`], without a map.
pub(super) fn read_records(file: &File, header: VolumeHeader) -> io::Result<VolumeScan> {
    let mut volume = vec![0; written_bytes(file)? as usize];
    let unreadable =
        read_skipping_bad_sectors(&mut volume, |piece, offset| file.read_exact_at(piece, offset))?;
    let mut scan = header.scan(&volume);
    scan.damage.extend(unreadable);
    Ok(scan)
}

/// Fills `bytes` piece by piece. Returns the ranges that the disk can't read, which are zeroed.
fn read_skipping_bad_sectors(
    bytes: &mut [u8],
    read: impl Fn(&mut [u8], u64) -> io::Result<()>,
) -> io::Result<Vec<Range<u64>>> {
    let mut unreadable = Vec::<Range<u64>>::new();
    for (piece, start) in bytes.chunks_mut(PIECE_BYTES).zip((0..).step_by(PIECE_BYTES)) {
        match read(piece, start) {
            Err(error) if Errno::from_io_error(&error) == Some(Errno::IO) => {
                piece.fill(0);
                let adjoining = unreadable.pop_if(|last| last.end == start);
                let end = start + piece.len() as u64;
                unreadable.push(adjoining.map_or(start, |last| last.start)..end);
            }
            read => read?,
        }
    }
    Ok(unreadable)
}

/// `load` gives a range of the file's bytes.
pub(super) fn read_directory<B: AsRef<[u8]>>(
    file: &File,
    header: VolumeHeader,
    load: impl Fn(&File, Range<u64>) -> io::Result<B>,
) -> Option<VolumeScan> {
    let end = file.metadata().ok()?.len();
    let trailer = end.checked_sub(TRAILER_BYTES as u64)?;
    let mut offset = [0; 8];
    file.read_exact_at(&mut offset, trailer).ok()?;
    let offset = u64::from_le_bytes(offset);
    (format::FIRST_RECORD..=trailer).contains(&offset).then_some(())?;
    header.read_directory(offset, load(file, offset..end).ok()?.as_ref())
}

/// Maps a part of a file, and reads it in: an I/O error here is an error, and not SIGBUS.
fn map(file: &File, range: Range<u64>) -> io::Result<Mmap> {
    let length = (range.end - range.start) as usize;
    // SAFETY: the policy's lock keeps other processes away, and ours changes no volume while it is
    // mapped.
    let map = unsafe { MmapOptions::new().offset(range.start).len(length).map(file) }?;
    match map.advise(Advice::PopulateRead) {
        // Before Linux 5.14 there is no such advice.
        Err(error) if Errno::from_io_error(&error) != Some(Errno::INVAL) => Err(Errno::IO.into()),
        _ => Ok(map),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bad_sector_costs_only_its_piece() {
        let failing = |errno: Errno| {
            move |piece: &mut [u8], offset: u64| {
                piece.fill(1);
                if [1, 2, 4].contains(&(offset / 4096)) { Err(errno.into()) } else { Ok(()) }
            }
        };
        let mut bytes = vec![9; 17_000];
        let unreadable = read_skipping_bad_sectors(&mut bytes, failing(Errno::IO)).unwrap();
        assert_eq!(unreadable, [4096..12_288, 16_384..17_000]);
        assert!(bytes == [vec![1; 4096], vec![0; 8192], vec![1; 4096], vec![0; 616]].concat());
        assert!(read_skipping_bad_sectors(&mut bytes, failing(Errno::NODEV)).is_err());
    }
}
