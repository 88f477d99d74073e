//! Writing an upload to a temporary file. A large one goes to the device by direct I/O as it
//! arrives.

use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::{LocalBoxFuture, OptionFuture};
use spinetail_runtime::{Buffer, disk};

use super::direct_io::{self, Alignment};
use super::files::allocate_if_supported;
use super::io::DeviceIo;
use super::temp_file::TempFile;
use crate::error::{IoContext, StoreError};

pub(crate) struct Spool {
    device_io: Arc<DeviceIo>,
    tmp_dir: Arc<Path>,
    length: Option<u64>,
    /// Created when the first whole buffer arrives. For a small object, one job on a worker thread
    /// creates and completes the file.
    temp_file: Option<TempFile>,
    /// Set for as long as the temporary file is written by direct I/O.
    direct: Option<Alignment>,
    written: u64,
    in_flight: Option<LocalBoxFuture<'static, io::Result<()>>>,
}

impl Spool {
    pub(crate) fn new(device_io: Arc<DeviceIo>, tmp_dir: Arc<Path>, length: Option<u64>) -> Self {
        Self {
            device_io,
            tmp_dir,
            length,
            temp_file: None,
            direct: None,
            written: 0,
            in_flight: None,
        }
    }

    /// The offset of the next piece.
    pub(crate) fn written(&self) -> u64 {
        self.written
    }

    /// Waits for the previous write, and accounts for `piece`. Returns its offset.
    async fn admit(&mut self, piece: &[u8]) -> Result<u64, StoreError> {
        let offset = self.written;
        self.written += piece.len() as u64;
        if let Some(write) = self.in_flight.take() {
            write.await.doing("write in", &self.tmp_dir)?;
        }
        if self.length.is_none() {
            self.device_io.claim_space(piece.len() as u64).await?;
        }
        Ok(offset)
    }

    pub(crate) async fn write(&mut self, piece: Bytes) -> Result<(), StoreError> {
        let offset = self.admit(&piece).await?;
        let temp_file = match &self.temp_file {
            Some(temp_file) => temp_file,
            None => {
                let allocation = self.length.filter(|_| self.device_io.settings.fallocate);
                let tmp_dir = self.tmp_dir.clone();
                let create = move || create_for_streaming(&tmp_dir, allocation);
                let temp_file = self.device_io.workers.run(create).await?;
                self.direct = direct_io::enable(&temp_file.file);
                self.temp_file.insert(temp_file)
            }
        };
        // When buffers are short, a piece may not fill whole sectors. All later ones are then
        // unaligned.
        if self.direct.take_if(|alignment| !alignment.divides(piece.len())).is_some() {
            direct_io::disable(&temp_file.file).doing("write in", &self.tmp_dir)?;
        }
        self.in_flight = Some(Box::pin(disk::write(&temp_file.file, offset, piece)));
        Ok(())
    }

    /// Adds `tail`, and calls `finalize` with the whole file on one of the device's threads.
    pub(crate) async fn finish<T: Send + 'static>(
        mut self,
        tail: Bytes,
        finalize: impl FnOnce(TempFile) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, StoreError> {
        let offset = self.admit(&tail).await?;
        let streamed = self.temp_file.take();
        let tmp_dir = self.tmp_dir.clone();
        let direct = self.direct;
        let complete = move || {
            let temp_file = streamed.map_or_else(|| TempFile::create(&tmp_dir), Ok)?;
            let written = match direct {
                Some(alignment) => write_direct_tail(&temp_file, alignment, offset, &tail),
                None => temp_file.file.write_all_at(&tail, offset),
            };
            written.doing("write in", &tmp_dir)?;
            finalize(temp_file)
        };
        self.device_io.workers.run(complete).await
    }
}

impl Drop for Spool {
    fn drop(&mut self) {
        if let Some(abandoned) = self.temp_file.take() {
            let in_flight = self.in_flight.take();
            let workers = self.device_io.workers.clone();
            // Closing it frees its blocks, which can take a while, and the last write holds it
            // open.
            spinetail_runtime::spawn(async move {
                OptionFuture::from(in_flight).await;
                workers.start(|| drop(abandoned));
            });
        }
    }
}

fn create_for_streaming(
    tmp_dir: &Arc<Path>,
    allocation: Option<u64>,
) -> Result<TempFile, StoreError> {
    let temp_file = TempFile::create(tmp_dir)?;
    if let Some(length) = allocation {
        // With its size set, no write extends the file, so none needs a kernel thread.
        allocate_if_supported(&temp_file.file, 0..length).doing("allocate in", tmp_dir)?;
    }
    Ok(temp_file)
}

/// Writes the end of a streamed file. Direct I/O takes whole sectors only, so the last few bytes go
/// through the page cache.
fn write_direct_tail(
    temp_file: &TempFile,
    alignment: Alignment,
    offset: u64,
    tail: &[u8],
) -> io::Result<()> {
    // Buffers smaller than `Buffer::SMALL` are not aligned in memory.
    let direct = if tail.len() >= Buffer::SMALL {
        alignment.round_down(tail.len() as u64) as usize
    } else {
        0
    };
    temp_file.file.write_all_at(&tail[..direct], offset)?;
    direct_io::disable(&temp_file.file)?;
    temp_file.file.write_all_at(&tail[direct..], offset + direct as u64)
}
