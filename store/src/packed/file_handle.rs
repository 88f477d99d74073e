//! A volume or an extent that is open.

use std::fs::File;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use rustix::io::Errno;
use spinetail_runtime::{Buffer, Workers, disk};

use crate::device::cold_read;
use crate::device::direct_io::{self, Alignment};
use crate::device::files::open_for_reading;
use crate::error::{IoContext, StoreError, if_present};

/// Whether a read goes through the page cache, or past it.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum ReadMode {
    Cache,
    Direct,
}

/// If the file was unlinked, closing it frees its blocks, so no core does that.
pub(super) struct FileHandle {
    file: Option<Arc<File>>,
    pub(super) path: PathBuf,
    /// Set if it is read past the page cache.
    pub(super) direct: Option<Alignment>,
    workers: Workers,
}

impl FileHandle {
    /// `None` if there is no such file. This blocks.
    pub(super) fn open(
        path: PathBuf,
        mode: ReadMode,
        workers: &Workers,
    ) -> Result<Option<Self>, StoreError> {
        let open = |flags| rustix::fs::open(&path, flags, rustix::fs::Mode::empty());
        let file = match open_for_reading(open) {
            // Its directory has been lost, and a file has that name now.
            Err(Errno::NOTDIR) => None,
            opened => if_present(opened).doing("open", &path)?,
        };
        let Some(file) = file else { return Ok(None) };
        Ok(Some(Self::new(file.into(), path, mode, workers)))
    }

    pub(super) fn new(file: File, path: PathBuf, mode: ReadMode, workers: &Workers) -> Self {
        let file = Some(Arc::new(file));
        let mut handle = Self { file, path, direct: None, workers: workers.clone() };
        if mode == ReadMode::Direct {
            handle.bypass_cache();
        }
        handle
    }

    /// A file system without direct I/O serves the same reads from its cache.
    pub(super) fn bypass_cache(&mut self) {
        self.direct = Some(direct_io::enable(self.file()).unwrap_or(Alignment::PAGE));
    }

    pub(super) fn file(&self) -> &Arc<File> {
        self.file.as_ref().expect("open until dropped")
    }

    /// All of `range`, in one buffer.
    pub(super) async fn read(&self, range: Range<u64>) -> Result<Bytes, StoreError> {
        let length = (range.end - range.start) as usize;
        let read = match self.direct {
            Some(alignment) => {
                let read = || cold_read::read_aligned(self.file(), alignment, range.clone());
                match read().await {
                    // A short read does not prove that the file ends here.
                    Ok(bytes) if bytes.len() < length => Box::pin(read()).await,
                    read => read,
                }
            }
            None => {
                let pooled = Some(Buffer::for_stream(length as u64));
                let buffer = pooled.filter(|buffer| buffer.capacity() == length);
                let buffer = buffer.unwrap_or_else(|| Buffer::exactly(length));
                disk::read(self.file(), range.start, buffer).await.map(Buffer::freeze)
            }
        };
        let bytes = read.doing("read", &self.path)?;
        if bytes.len() == length { Ok(bytes) } else { Err(self.ends_early()) }
    }

    /// As much of `range` as the file has. This blocks.
    pub(super) fn read_blocking(&self, range: Range<u64>) -> Result<Bytes, StoreError> {
        let (start, buffer) = match self.direct {
            Some(alignment) => {
                let start = alignment.round_down(range.start);
                (start, Buffer::aligned((alignment.round_up(range.end) - start) as usize))
            }
            None => (range.start, Buffer::exactly((range.end - range.start) as usize)),
        };
        let read = disk::read_blocking(self.file(), start, buffer).doing("read", &self.path)?;
        let within = |offset: u64| ((offset - start) as usize).min(read.len());
        let wanted = within(range.start)..within(range.end);
        Ok(read.freeze().slice(wanted))
    }

    pub(super) fn ends_early(&self) -> StoreError {
        StoreError::Damaged(format!("{:?} ends early", self.path))
    }
}

impl Drop for FileHandle {
    fn drop(&mut self) {
        let file = self.file.take();
        self.workers.start(|| drop(file));
    }
}
