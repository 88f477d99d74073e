//! The volume files of one policy, for those who read them.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{Advice, fadvise};
use spinetail_protocol::PolicyIndex;
use spinetail_runtime::{Workers, disk};

use super::file_handle::{FileHandle, ReadMode};
use super::format::{VolumeHeader, VolumeScan};
use super::open_volumes::OpenVolumes;
use super::volume_file::{read_directory, read_header, read_records};
use crate::device::dirs::list_if_dir;
use crate::device::io::DeviceIo;
use crate::error::{IoContext, StoreError};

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
        let _ = fadvise(handle.file(), 0, None, Advice::Random);
        let handle = Arc::new(handle);
        self.open.insert(number, mode, handle.clone());
        // Had compaction removed it just now, we would keep its space from being freed.
        if !handle.path.exists() {
            self.close(number);
        }
        Ok(Some(handle))
    }

    /// A descriptor of the caller's own, for which the kernel reads ahead. This blocks.
    pub(super) fn open_for_job(&self, number: u32) -> Result<Option<FileHandle>, StoreError> {
        FileHandle::open(self.path(number), ReadMode::Cache, &self.workers)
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
        if let Some(scan) = read_directory(&file, known) {
            return Ok(VolumeContents { header, scan, is_sealed: true });
        }
        // After a failed sync, the page cache may show records that the disk lacks.
        evict(&file).doing("sync", &path)?;
        let scan = read_records(&file, known).doing("read", &path)?;
        for gap in &scan.damage {
            tracing::error!("{path:?} is damaged in bytes {gap:?}; skipping the records there");
        }
        Ok(VolumeContents { header, scan, is_sealed: false })
    }
}

/// Makes the next read come from the disk.
fn evict(file: &File) -> io::Result<()> {
    disk::sync_data(file)?;
    Ok(fadvise(file, 0, None, Advice::DontNeed)?)
}
