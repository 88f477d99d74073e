//! Writing a version's file. Large ones go to the device by direct I/O as they arrive.

use std::os::unix::fs::FileExt;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures::future::LocalBoxFuture;
use rustix::fs::{FallocateFlags, OFlags, fallocate, fcntl_setfl};
use rustix::io::Errno;
use spinetail_runtime::{Buffer, disk};

use super::span_sums::SpanSums;
use super::tree::Tree;
use super::xattr::write_metadata;
use crate::draft::Draft;
use crate::error::IoContext;
use crate::{Metadata, Place, StoreError, Upload, Version};

pub(super) struct FsUpload {
    tree: Arc<Tree>,
    place: Place,
    length: Option<u64>,
    /// Made for the first whole buffer. A small object's is made, written and labelled in one job.
    draft: Option<Draft>,
    written: u64,
    in_flight: Option<LocalBoxFuture<'static, std::io::Result<()>>>,
    sums: SpanSums,
}

impl FsUpload {
    pub(super) fn new(tree: Arc<Tree>, place: Place, length: Option<u64>) -> Self {
        Self {
            tree,
            place,
            length,
            draft: None,
            written: 0,
            in_flight: None,
            sums: SpanSums::default(),
        }
    }

    /// Waits for the previous write, and accounts for `piece`. Returns its offset.
    async fn admit(&mut self, piece: &[u8]) -> Result<u64, StoreError> {
        let offset = self.written;
        self.sums.add(offset, piece);
        self.written += piece.len() as u64;
        if let Some(write) = self.in_flight.take() {
            write.await.doing("write in", &self.tree.tmp_dir)?;
        }
        if self.length.is_none() {
            self.tree.disk.claim_space(piece.len() as u64).await?;
        }
        Ok(offset)
    }
}

fn create_for_streaming(tree: &Tree, length: Option<u64>) -> Result<Draft, StoreError> {
    let draft = Draft::create(&tree.tmp_dir)?;
    if let Some(length) = length.filter(|_| tree.disk.settings.fallocate) {
        // With its size set, no write extends the file, so none needs a kernel thread.
        match fallocate(&draft.file, FallocateFlags::empty(), 0, length) {
            Err(Errno::OPNOTSUPP) => {}
            allocated => allocated.doing("allocate in", &tree.tmp_dir)?,
        }
    }
    // A file system without direct I/O refuses this, and takes the same writes through its cache.
    let _ = fcntl_setfl(&draft.file, OFlags::DIRECT);
    Ok(draft)
}

/// Ends a streamed file. Direct I/O takes whole pages only, so the last few bytes go without.
fn write_streamed_tail(draft: &Draft, offset: u64, tail: &[u8]) -> std::io::Result<()> {
    let direct =
        if tail.len() >= Buffer::SMALL { tail.len() - tail.len() % Buffer::ALIGNMENT } else { 0 };
    draft.file.write_all_at(&tail[..direct], offset)?;
    fcntl_setfl(&draft.file, OFlags::empty())?;
    draft.file.write_all_at(&tail[direct..], offset + direct as u64)
}

#[async_trait(?Send)]
impl Upload for FsUpload {
    async fn write(&mut self, piece: Bytes) -> Result<(), StoreError> {
        let (offset, length) = (self.admit(&piece).await?, self.length);
        let draft = match &self.draft {
            Some(draft) => draft,
            None => self
                .draft
                .insert(self.tree.run(move |tree| create_for_streaming(tree, length)).await?),
        };
        self.in_flight = Some(Box::pin(disk::write(&draft.file, offset, piece)));
        Ok(())
    }

    async fn publish(
        mut self: Box<Self>,
        tail: Bytes,
        version: Version,
        metadata: Metadata,
    ) -> Result<(), StoreError> {
        let offset = self.admit(&tail).await?;
        let (streamed, sums) = (self.draft.take(), std::mem::take(&mut self.sums));
        let complete = move |tree: &Tree| {
            let draft = streamed.map_or_else(|| Draft::create(&tree.tmp_dir), Ok)?;
            let written = if offset > 0 {
                write_streamed_tail(&draft, offset, &tail)
            } else {
                draft.file.write_all_at(&tail, 0)
            };
            written.doing("write in", &tree.tmp_dir)?;
            write_metadata(&draft.file, &metadata).doing("set xattrs in", &tree.tmp_dir)?;
            if sums.len() > 0 {
                sums.write(&draft.file).doing("set xattrs in", &tree.tmp_dir)?;
            }
            Ok::<_, StoreError>(draft)
        };
        let draft = self.tree.run(complete).await?;
        self.tree.publish(self.place, version, draft).await
    }
}

impl Drop for FsUpload {
    fn drop(&mut self) {
        if let Some(abandoned) = self.draft.take() {
            // Closing it frees its blocks, which can take a while.
            self.tree.disk.workers.start(|| drop(abandoned));
        }
    }
}
