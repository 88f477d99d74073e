//! Reading an opened object. No byte is given out before its block is verified.

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use rustix::io::Errno;
use spinetail_runtime::memory::{self, Kind};
use spinetail_runtime::{Buffer, disk};

use super::change::Entry;
use super::engine::PackedEngine;
use super::key::RowKey;
use super::payload::{ChecksumSeed, body_bytes, sum_offset};
use super::volumes::FileHandle;
use crate::device::block_sums::BLOCK_BYTES;
use crate::device::cold_read::{self, ColdStream};
use crate::engine::Content;
use crate::error::{IoContext, StoreError};

/// The sums of this much content are read at a time. Nothing is read ahead meanwhile.
const SUMS_WINDOW_BYTES: u64 = 128 << 20;
/// The same while memory is short.
const SHORT_SUMS_WINDOW_BYTES: u64 = 8 << 20;

fn sums_window_bytes() -> u64 {
    let has_room = memory::has_room(Kind::Request, Buffer::LARGE);
    if has_room { SUMS_WINDOW_BYTES } else { SHORT_SUMS_WINDOW_BYTES }
}

pub(super) async fn read_exactly(
    handle: &FileHandle,
    offset: u64,
    buffer: Buffer,
) -> Result<Bytes, StoreError> {
    let buffer = disk::read(handle.file(), offset, buffer).await.doing("read", &handle.path)?;
    if buffer.room() > 0 {
        return Err(ends_early(handle));
    }
    Ok(buffer.freeze())
}

pub(super) async fn read_cold(
    handle: &FileHandle,
    offset: u64,
    length: u64,
) -> Result<Bytes, StoreError> {
    let bytes = cold_read::read(handle.file(), offset..offset + length)
        .await
        .doing("read", &handle.path)?;
    if bytes.len() as u64 == length { Ok(bytes) } else { Err(ends_early(handle)) }
}

fn ends_early(handle: &FileHandle) -> StoreError {
    StoreError::Damaged(format!("{:?} ends early", handle.path))
}

pub(super) fn is_damage(error: &StoreError) -> bool {
    matches!(error, StoreError::Damaged(_)) || error.errno() == Some(Errno::IO)
}

/// Whether a read may be served from the page cache.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum ReadMode {
    Cache,
    Direct,
}

/// Where a version's body is.
pub(super) enum Body {
    InMemory(Bytes),
    InFile(Arc<FileHandle>, u64),
    /// An extent that is read past the page cache.
    Cold(Arc<FileHandle>, ColdStream),
}

pub(super) struct PackedContent {
    engine: PackedEngine,
    key: RowKey,
    entry: Entry,
    body: Body,
    /// The range of content whose sums were last read, and those sums.
    sums: Option<(Range<u64>, Bytes)>,
}

impl PackedContent {
    pub(super) fn new(engine: PackedEngine, key: RowKey, entry: Entry, body: Body) -> Self {
        Self { engine, key, entry, body, sums: None }
    }

    /// The blocks from `start` on, up to `end` or as many as a buffer holds, and their sums.
    async fn blocks(&mut self, start: u64, end: u64) -> Result<(Bytes, Bytes), StoreError> {
        let length = self.entry.length;
        let recent = &self.engine.0.store.device_io.recent_reads;
        // No other read shares an extent's handle, so it can be switched to direct I/O.
        if let (Body::InFile(extent, _), Some(_), None) =
            (&self.body, self.entry.extent, &self.sums)
            && recent.is_cold(self.key.hash(), length)
        {
            cold_read::bypass_cache(extent.file());
            self.body = Body::Cold(extent.clone(), ColdStream::default());
        }
        let (blocks, handle, base, mode) = match &mut self.body {
            Body::InFile(handle, base) => (
                read_exactly(handle, *base + start, Buffer::for_stream(end - start)).await?,
                handle,
                *base,
                ReadMode::Cache,
            ),
            Body::Cold(handle, stream) => {
                let blocks =
                    stream.next(handle.file(), start..end).await.doing("read", &handle.path)?;
                (blocks.ok_or_else(|| ends_early(handle))?, handle, 0, ReadMode::Direct)
            }
            Body::InMemory(body) => {
                let sums = (length + sum_offset(start)) as usize..body_bytes(length) as usize;
                return Ok((body.slice(start as usize..end as usize), body.slice(sums)));
            }
        };
        let needed = start + blocks.len() as u64;
        let covers = |(window, _): &(Range<u64>, _)| window.start <= start && needed <= window.end;
        let (window, sums) = match self.sums.take().filter(covers) {
            Some(known) => known,
            None => {
                let window = start..end.min(start + sums_window_bytes());
                let offset = base + length + sum_offset(start);
                let bytes = sum_offset(window.end - start);
                let sums = match mode {
                    ReadMode::Cache => {
                        read_exactly(handle, offset, Buffer::exactly(bytes as usize)).await?
                    }
                    ReadMode::Direct => read_cold(handle, offset, bytes).await?,
                };
                (window, sums)
            }
        };
        let from_start = sums.slice(sum_offset(start - window.start) as usize..);
        self.sums = Some((window, sums));
        Ok((blocks, from_start))
    }

    async fn verified(&mut self, range: Range<u64>) -> Result<Bytes, StoreError> {
        let block = BLOCK_BYTES as u64;
        let start = range.start / block * block;
        let end = range.end.next_multiple_of(block);
        let (blocks, sums) = self.blocks(start, end.min(self.entry.length)).await?;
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
            Box::pin(self.engine.quarantine_damaged(self.key, self.entry, error)).await?;
        }
        read
    }
}
