//! Reading an opened object. No byte is given out before its block is verified.

use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures::future::join;
use rustix::io::Errno;
use spinetail_runtime::memory::{self, Kind};
use spinetail_runtime::{Buffer, disk};

use super::change::Entry;
use super::engine::CoreEngine;
use super::file_handle::{FileHandle, ReadMode};
use super::key::RowKey;
use super::payload::{ChecksumSeed, body_bytes, sum_offset};
use crate::device::block_sums::BLOCK_BYTES;
use crate::device::cold_read::ColdStream;
use crate::engine::Content;
use crate::error::{IoContext, StoreError};

/// The sums of this much content are read at a time.
const SUMS_WINDOW_BYTES: u64 = 128 << 20;
/// The same while memory is short.
const SHORT_SUMS_WINDOW_BYTES: u64 = 8 << 20;

fn sums_window_bytes() -> u64 {
    let has_room = memory::has_room(Kind::Request, Buffer::LARGE);
    if has_room { SUMS_WINDOW_BYTES } else { SHORT_SUMS_WINDOW_BYTES }
}

pub(super) fn is_damage(error: &StoreError) -> bool {
    matches!(error, StoreError::Damaged(_)) || error.errno() == Some(Errno::IO)
}

/// Where a version's body is.
pub(super) enum Body {
    InMemory(Bytes),
    InFile(FileBody),
}

pub(super) struct FileBody {
    handle: Arc<FileHandle>,
    /// Where the content starts.
    base: u64,
    /// Whether it is settled that `handle` is the one to read. Until then, it only keeps the file.
    is_mode_chosen: bool,
    stream: Option<ColdStream>,
    /// The range of content whose sums were last read, and those sums.
    sums: Option<(Range<u64>, Bytes)>,
}

impl FileBody {
    pub(super) fn new(handle: Arc<FileHandle>, base: u64, is_mode_chosen: bool) -> Self {
        Self { handle, base, is_mode_chosen, stream: None, sums: None }
    }

    /// The blocks from the start of `range` on, as many as a buffer holds, and their sums.
    async fn blocks(
        &mut self,
        range: Range<u64>,
        length: u64,
    ) -> Result<(Bytes, Bytes), StoreError> {
        let Self { handle, base, stream, sums: known_sums, .. } = self;
        let start = range.start;
        let longest_end = range.end.min(start + Buffer::LARGE as u64);
        let covers =
            |(window, _): &(Range<u64>, _)| window.start <= start && longest_end <= window.end;
        let sums = async {
            if let Some(known) = known_sums.take().filter(covers) {
                return Ok(known);
            }
            let window = start..range.end.min(start + sums_window_bytes());
            let offset = *base + length + sum_offset(start);
            let sums = handle.read(offset..offset + sum_offset(window.end - start)).await?;
            Ok::<_, StoreError>((window, sums))
        };
        let blocks = next_blocks(handle, stream, *base + start..*base + range.end);
        let (blocks, sums) = join(blocks, sums).await;
        let (window, sums) = known_sums.insert(sums?);
        Ok((blocks?, sums.slice(sum_offset(start - window.start) as usize..)))
    }
}

async fn next_blocks(
    handle: &FileHandle,
    stream: &mut Option<ColdStream>,
    range: Range<u64>,
) -> Result<Bytes, StoreError> {
    let read = match handle.direct {
        Some(alignment) => {
            let stream = stream.get_or_insert_with(|| ColdStream::with_alignment(alignment));
            stream.next(handle.file(), range).await
        }
        None => {
            let buffer = Buffer::for_stream(range.end - range.start);
            let read = disk::read(handle.file(), range.start, buffer).await;
            read.map(|buffer| (buffer.room() == 0).then(|| buffer.freeze()))
        }
    };
    read.doing("read", &handle.path)?.ok_or_else(|| handle.ends_early())
}

pub(super) struct PackedContent {
    core: Rc<CoreEngine>,
    key: RowKey,
    entry: Entry,
    body: Body,
}

impl PackedContent {
    pub(super) fn new(core: Rc<CoreEngine>, key: RowKey, entry: Entry, body: Body) -> Self {
        Self { core, key, entry, body }
    }

    /// Switches to direct I/O, unless the content has been read lately.
    async fn choose_mode(&mut self) -> Result<(), StoreError> {
        let Body::InFile(body) = &mut self.body else { return Ok(()) };
        if std::mem::replace(&mut body.is_mode_chosen, true) {
            return Ok(());
        }
        let engine = &self.core.engine;
        let recent = &engine.0.store.device_io.recent_reads;
        if self.entry.extent.is_some() {
            // No other read shares an extent's handle.
            if recent.is_cold(self.key.hash(), self.entry.length) {
                Arc::get_mut(&mut body.handle).into_iter().for_each(FileHandle::bypass_cache);
            }
        } else if !recent.is_repeat(self.key.hash()) {
            // If compaction has removed the volume meanwhile, the handle that we have still serves.
            let direct = engine.volume(self.entry.location.volume, ReadMode::Direct).await?;
            direct.into_iter().for_each(|direct| body.handle = direct);
        }
        Ok(())
    }

    async fn verified(&mut self, range: Range<u64>) -> Result<Bytes, StoreError> {
        self.choose_mode().await?;
        let length = self.entry.length;
        let block = BLOCK_BYTES as u64;
        let start = range.start / block * block;
        let end = range.end.next_multiple_of(block).min(length);
        let (blocks, sums) = match &mut self.body {
            Body::InFile(body) => Box::pin(body.blocks(start..end, length)).await?,
            Body::InMemory(body) => {
                let sums = (length + sum_offset(start)) as usize..body_bytes(length) as usize;
                (body.slice(start as usize..end as usize), body.slice(sums))
            }
        };
        ChecksumSeed::new(self.key.hash(), self.entry.version.timestamp)
            .check_blocks(start, &blocks, &sums)?;
        Ok(blocks
            .slice((range.start - start) as usize..blocks.len().min((range.end - start) as usize)))
    }
}

#[async_trait(?Send)]
impl Content for PackedContent {
    async fn read(&mut self, range: Range<u64>) -> Result<Bytes, StoreError> {
        let read = self.verified(range).await;
        if let Some(error) = read.as_ref().err().filter(|error| is_damage(error)) {
            Box::pin(self.core.engine.quarantine_damaged(self.key, self.entry, error)).await?;
        }
        read
    }
}
