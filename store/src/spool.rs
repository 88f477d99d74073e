//! Content on its way into a file of its own. A large one goes to the device by direct I/O as it arrives.

use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::{LocalBoxFuture, OptionFuture};
use rustix::fs::{OFlags, fcntl_setfl};
use rustix::io::Errno;
use spinetail_runtime::{Buffer, disk};

use crate::StoreError;
use crate::disk::Disk;
use crate::draft::Draft;
use crate::error::IoContext;

pub(crate) struct Spool {
    disk: Arc<Disk>,
    tmp_dir: Arc<Path>,
    length: Option<u64>,
    /// Made for the first whole buffer. A small object's is made, written and labelled in one job.
    draft: Option<Draft>,
    written: u64,
    in_flight: Option<LocalBoxFuture<'static, io::Result<()>>>,
}

impl Spool {
    pub(crate) fn new(disk: Arc<Disk>, tmp_dir: Arc<Path>, length: Option<u64>) -> Self {
        Self { disk, tmp_dir, length, draft: None, written: 0, in_flight: None }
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
                self.draft.insert(self.disk.workers.run(create).await?)
            }
        };
        self.in_flight = Some(Box::pin(disk::write(&draft.file, offset, piece)));
        Ok(())
    }

    /// Adds `tail`, and hands the whole file to `label` on one of the device's threads.
    pub(crate) async fn finish<T: Send + 'static>(
        mut self,
        tail: Bytes,
        label: impl FnOnce(Draft) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, StoreError> {
        let offset = self.admit(&tail).await?;
        let (streamed, tmp_dir) = (self.draft.take(), self.tmp_dir.clone());
        let complete = move || {
            let draft = streamed.map_or_else(|| Draft::create(&tmp_dir), Ok)?;
            let written = if offset > 0 {
                write_streamed_tail(&draft, offset, &tail)
            } else {
                draft.file.write_all_at(&tail, 0)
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
            let (in_flight, workers) = (self.in_flight.take(), self.disk.workers.clone());
            // Closing it frees its blocks, which can take a while, and the last write holds it open.
            spinetail_runtime::spawn(async move {
                OptionFuture::from(in_flight).await;
                workers.start(|| drop(abandoned));
            });
        }
    }
}

fn create_for_streaming(tmp_dir: &Arc<Path>, allocation: Option<u64>) -> Result<Draft, StoreError> {
    let draft = Draft::create(tmp_dir)?;
    if let Some(length) = allocation {
        // With its size set, no write extends the file, so none needs a kernel thread.
        match disk::allocate(&draft.file, 0..length) {
            Err(Errno::OPNOTSUPP) => {}
            allocated => allocated.doing("allocate in", tmp_dir)?,
        }
    }
    // A file system without direct I/O refuses this, and takes the same writes through its cache.
    let _ = fcntl_setfl(&draft.file, OFlags::DIRECT);
    Ok(draft)
}

/// Ends a streamed file. Direct I/O takes whole pages only, so the last few bytes go without.
fn write_streamed_tail(draft: &Draft, offset: u64, tail: &[u8]) -> io::Result<()> {
    let direct =
        if tail.len() >= Buffer::SMALL { tail.len() - tail.len() % Buffer::ALIGNMENT } else { 0 };
    draft.file.write_all_at(&tail[..direct], offset)?;
    fcntl_setfl(&draft.file, OFlags::empty())?;
    draft.file.write_all_at(&tail[direct..], offset + direct as u64)
}
