//! Reading a data file, and checking it on the way.

use std::fs::File;
use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use rustix::io::Errno;
use spinetail_protocol::Digest;
use spinetail_runtime::{Buffer, Md5, disk, yield_now};

use super::inode::InodeState;
use super::open::LoadedObject;
use super::span_sums::SpanSums;
use super::tree::Tree;
use crate::device::block_sums::{BLOCK_BYTES, block_sums};
use crate::device::cold_read::ColdStream;
use crate::device::damage_guard::QuarantineCause;
use crate::engine::{Content, ObjectKey};
use crate::error::{IoContext, StoreError};

/// A file without sums can only be checked whole. A range of a larger one goes unchecked, as in
/// Swift.
const MAX_MD5_FOR_RANGE_BYTES: u64 = 32 << 20;
/// A larger file is given sums once its MD5 has matched.
const MAX_WITHOUT_SUMS_BYTES: u64 = 256 << 10;
/// Closing a larger file may take a while: if it has been deleted, that is what frees its blocks.
const MAX_INLINE_CLOSE_BYTES: u64 = 1 << 20;

enum Check {
    /// The sum of the current span so far.
    Sums(u64),
    /// The MD5 so far, and span sums to be stored for the next read.
    Md5(Md5, SpanSums),
    None,
}

/// One pass over the file, covering a range and whatever else must be read to check it.
struct ReadPass {
    /// What is still to be given out.
    wanted: Range<u64>,
    /// What is still to be read.
    unread: Range<u64>,
    check: Check,
}

pub(super) struct FsContent {
    tree: Arc<Tree>,
    key: ObjectKey,
    file: Option<Arc<File>>,
    loaded: Arc<LoadedObject>,
    pass: Option<ReadPass>,
    md5_has_matched: bool,
    cold: Option<ColdStream>,
}

impl FsContent {
    pub(super) fn new(
        tree: Arc<Tree>,
        key: ObjectKey,
        file: Arc<File>,
        loaded: Arc<LoadedObject>,
    ) -> Self {
        Self { tree, key, file: Some(file), loaded, pass: None, md5_has_matched: false, cold: None }
    }

    pub(super) fn bypass_cache(&mut self) {
        self.cold = self.file.as_deref().map(ColdStream::open);
    }

    /// Whether a read that begins with `range` should go past the page cache.
    fn is_cold(&self, range: &Range<u64>) -> bool {
        let recent = &self.tree.device_io.recent_reads;
        let start = range.start..range.end.min(range.start + Buffer::LARGE as u64);
        // Direct I/O would affect all who share the descriptor.
        let own_file = self.file.as_ref().filter(|file| Arc::strong_count(file) == 1);
        own_file.is_some_and(|file| {
            recent.is_cold(self.key.hash, self.loaded.object.length)
                && disk::is_cached(file, start) != Some(true)
        })
    }

    fn plan(&self, wanted: Range<u64>) -> ReadPass {
        let length = self.loaded.object.length;
        let (unread, check) = match &self.loaded.sums {
            Some(sums) => {
                let span = sums.span_bytes();
                (
                    wanted.start / span * span..wanted.end.next_multiple_of(span).min(length),
                    Check::Sums(0),
                )
            }
            None if !self.md5_has_matched
                && (wanted == (0..length) || length <= MAX_MD5_FOR_RANGE_BYTES) =>
            {
                (0..length, Check::Md5(Md5::default(), SpanSums::default()))
            }
            None => {
                (wanted.start / BLOCK_BYTES as u64 * BLOCK_BYTES as u64..wanted.end, Check::None)
            }
        };
        ReadPass { wanted, unread, check }
    }

    /// Reads and checks the next buffer of the pass, and returns the part of it that is wanted.
    async fn advance(&mut self, pass: &mut ReadPass) -> Result<Bytes, StoreError> {
        let start = pass.unread.start;
        let file = self.file.as_ref().expect("open until dropped");
        let bytes = match &mut self.cold {
            Some(cold) => cold.next(file, pass.unread.clone()).await,
            None => {
                let buffer =
                    disk::read(file, start, Buffer::for_stream(pass.unread.end - start)).await;
                buffer.map(|buffer| (buffer.room() == 0).then(|| buffer.freeze()))
            }
        };
        let bytes = bytes
            .doing("read", &self.loaded.path)?
            .ok_or_else(|| StoreError::Damaged("the file ends early".into()))?;
        pass.unread.start += bytes.len() as u64;
        match &mut pass.check {
            Check::Sums(running) => self.check_sums(running, start, &bytes)?,
            Check::Md5(md5, sums) => {
                md5.update(bytes.clone()).await;
                sums.add(start, &bytes);
                if pass.unread.is_empty() {
                    self.check_md5(std::mem::take(md5).finish().await, std::mem::take(sums))?;
                }
            }
            Check::None => {}
        }
        let within = |offset: u64| (offset.clamp(start, pass.unread.start) - start) as usize;
        Ok(bytes.slice(within(pass.wanted.start)..within(pass.wanted.end)))
    }

    fn check_md5(&mut self, digest: Digest, mut sums: SpanSums) -> Result<(), StoreError> {
        self.md5_has_matched = Some(digest) == Digest::from_hex(self.loaded.object.etag());
        if !self.md5_has_matched {
            return Err(StoreError::Damaged("its content does not match its ETag".into()));
        }
        if let Some(file) =
            self.file.clone().filter(|_| self.loaded.object.length > MAX_WITHOUT_SUMS_BYTES)
        {
            sums.is_inherited = true;
            // Without them, the next read merely takes the slow way again.
            self.tree.device_io.workers.start(move || {
                let _ = sums.write(&file);
            });
        }
        Ok(())
    }

    fn check_sums(&self, running: &mut u64, start: u64, bytes: &[u8]) -> Result<(), StoreError> {
        let Some(sums) = &self.loaded.sums else { return Ok(()) };
        let length = self.loaded.object.length;
        for (sum, offset) in block_sums(start, bytes).zip((start..).step_by(BLOCK_BYTES)) {
            *running = running.wrapping_add(sum);
            let end = offset + BLOCK_BYTES as u64;
            if (end.is_multiple_of(sums.span_bytes()) || end >= length)
                && Some(std::mem::take(running)) != sums.at(offset)
            {
                return Err(StoreError::Damaged(format!(
                    "its checksum fails before byte {}",
                    end.min(length)
                )));
            }
        }
        Ok(())
    }

    async fn next_piece(&mut self, range: Range<u64>) -> Result<Bytes, StoreError> {
        if self.pass.is_none() && self.cold.is_none() && self.is_cold(&range) {
            self.bypass_cache();
        }
        let mut pass = self
            .pass
            .take()
            .filter(|pass| pass.wanted == range)
            .unwrap_or_else(|| self.plan(range));
        let mut piece = self.advance(&mut pass).await?;
        while piece.is_empty() {
            yield_now().await;
            piece = self.advance(&mut pass).await?;
        }
        pass.wanted.start += piece.len() as u64;
        while pass.wanted.is_empty() && !pass.unread.is_empty() {
            yield_now().await;
            self.advance(&mut pass).await?;
        }
        self.pass = Some(pass);
        Ok(piece)
    }
}

#[async_trait(?Send)]
impl Content for FsContent {
    async fn read(&mut self, range: Range<u64>) -> Result<Bytes, StoreError> {
        let error = match self.next_piece(range).await {
            Err(error)
                if matches!(error, StoreError::Damaged(_)) || error.errno() == Some(Errno::IO) =>
            {
                error
            }
            read => return read,
        };
        let key = self.key;
        let loaded = self.loaded.clone();
        let why = error.to_string();
        let quarantine = move |tree: &Tree| {
            // Repair may have put a good copy in its place already.
            let is_there = rustix::fs::stat(&loaded.path)
                .is_ok_and(|stat| InodeState::from(stat).is_same_file(loaded.file_state));
            if is_there {
                tree.quarantine(key, loaded.object.data, QuarantineCause::Damage, &why)
            } else {
                Ok(())
            }
        };
        self.tree.run(quarantine).await.and(Err(error))
    }

    fn is_inherited(&self) -> bool {
        self.loaded.sums.as_ref().is_none_or(|sums| sums.is_inherited)
    }
}

impl Drop for FsContent {
    fn drop(&mut self) {
        if let Some(file) =
            self.file.take().filter(|_| self.loaded.object.length > MAX_INLINE_CLOSE_BYTES)
        {
            self.tree.device_io.workers.start(|| drop(file));
        }
    }
}
