//! Content on its way into a file of its own. A large one goes to the device by direct I/O as it arrives.

use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::{LocalBoxFuture, OptionFuture};
use rustix::io::Errno;
use spinetail_runtime::{Buffer, disk};

use crate::StoreError;
use crate::direct_io::{self, Alignment};
use crate::disk::DeviceIo;
use crate::draft::TempFile;
use crate::error::IoContext;

pub(crate) struct Spool {
    disk: Arc<DeviceIo>,
    tmp_dir: Arc<Path>,
    length: Option<u64>,
    /// Made for the first whole buffer. A small object's is made, written and labelled in one job.
    draft: Option<TempFile>,
    /// Set for as long as the draft is written by direct I/O.
    direct: Option<Alignment>,
    written: u64,
    in_flight: Option<LocalBoxFuture<'static, io::Result<()>>>,
}

impl Spool {
    pub(crate) fn new(disk: Arc<DeviceIo>, tmp_dir: Arc<Path>, length: Option<u64>) -> Self {
        Self { disk, tmp_dir, length, draft: None, direct: None, written: 0, in_flight: None }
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
            self.disk.claim_space(piece.len() as u64).await?;
        }
        Ok(offset)
    }

    pub(crate) async fn write(&mut self, piece: Bytes) -> Result<(), StoreError> {
        let offset = self.admit(&piece).await?;
        let draft = match &self.draft {
            Some(draft) => draft,
            None => {
                let allocation = self.length.filter(|_| self.disk.settings.fallocate);
                let tmp_dir = self.tmp_dir.clone();
                let create = move || create_for_streaming(&tmp_dir, allocation);
                let draft = self.disk.workers.run(create).await?;
                self.direct = direct_io::enable(&draft.file);
                self.draft.insert(draft)
            }
        };
        // With the pools spent, a piece may be less than a sector. Every later one starts within one.
        if self.direct.take_if(|alignment| !alignment.divides(piece.len())).is_some() {
            direct_io::disable(&draft.file).doing("write in", &self.tmp_dir)?;
        }
        self.in_flight = Some(Box::pin(disk::write(&draft.file, offset, piece)));
        Ok(())
    }

    /// Adds `tail`, and hands the whole file to `label` on one of the device's threads.
    pub(crate) async fn finish<T: Send + 'static>(
        mut self,
        tail: Bytes,
        label: impl FnOnce(TempFile) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, StoreError> {
        let offset = self.admit(&tail).await?;
        let streamed = self.draft.take();
        let tmp_dir = self.tmp_dir.clone();
        let direct = self.direct;
        let complete = move || {
            let draft = streamed.map_or_else(|| TempFile::create(&tmp_dir), Ok)?;
            let written = match direct {
                Some(alignment) => write_direct_tail(&draft, alignment, offset, &tail),
                None => draft.file.write_all_at(&tail, offset),
            };
            written.doing("write in", &tmp_dir)?;
            label(draft)
        };
        self.disk.workers.run(complete).await
    }
}

impl Drop for Spool {
    fn drop(&mut self) {
        if let Some(abandoned) = self.draft.take() {
            let in_flight = self.in_flight.take();
            let workers = self.disk.workers.clone();
            // Closing it frees its blocks, which can take a while, and the last write holds it open.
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
    let draft = TempFile::create(tmp_dir)?;
    if let Some(length) = allocation {
        // With its size set, no write extends the file, so none needs a kernel thread.
        match disk::allocate(&draft.file, 0..length) {
            Err(Errno::OPNOTSUPP) => {}
            allocated => allocated.doing("allocate in", tmp_dir)?,
        }
    }
    Ok(draft)
}

/// Ends a streamed file. Direct I/O takes whole sectors only, so the last few bytes go without.
fn write_direct_tail(
    draft: &TempFile,
    alignment: Alignment,
    offset: u64,
    tail: &[u8],
) -> io::Result<()> {
    // Only a buffer of some size is aligned in memory.
    let direct = if tail.len() >= Buffer::SMALL {
        alignment.round_down(tail.len() as u64) as usize
    } else {
        0
    };
    draft.file.write_all_at(&tail[..direct], offset)?;
    direct_io::disable(&draft.file)?;
    draft.file.write_all_at(&tail[direct..], offset + direct as u64)
}
