//! Reads that go past the page cache. The scrub must see what is on the disk, and evict nothing.
//! Nor is a large object worth caching, at the price of a copy, until it is read a second time.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};

use bytes::Bytes;
use futures::future::LocalBoxFuture;
use rustix::fs::{OFlags, fcntl_getfl, fcntl_setfl};
use spinetail_protocol::NameHash;
use spinetail_runtime::{Buffer, disk, is_in_background};

/// Reads under way at once, which is what keeps the device at its sequential rate.
const READ_AHEAD: usize = 4;
const MIN_UNCACHED_BYTES: u64 = 1 << 20;
const PAGE: u64 = Buffer::ALIGNMENT as u64;

/// The large objects that a device has lately been asked for. Two bytes of a name's hash pick a
/// slot, which holds two more.
pub(crate) struct RecentReads(Box<[AtomicU16]>);

impl RecentReads {
    pub(crate) fn new() -> Self {
        Self((0..=u16::MAX).map(|_| AtomicU16::new(0)).collect())
    }

    /// Whether a read that begins now should go past the cache. A job's read is not remembered.
    pub(crate) fn is_cold(&self, hash: NameHash, length: u64) -> bool {
        let [.., a, b, c, d] = *hash.bytes();
        let (slot, tag) =
            (&self.0[usize::from(u16::from_be_bytes([a, b]))], u16::from_be_bytes([c, d]));
        let is_cold = length >= MIN_UNCACHED_BYTES && slot.load(Relaxed) != tag;
        if is_cold && !is_in_background() {
            slot.store(tag, Relaxed);
        }
        // With few buffers to spare, the kernel does better at reading ahead.
        is_cold && Buffer::are_plentiful()
    }
}

/// From now on, reads of `file` must come through this module.
pub(crate) fn bypass_cache(file: &File) {
    // A file system without direct I/O refuses this, and serves the same reads from its cache.
    let _ = fcntl_getfl(file).and_then(|flags| fcntl_setfl(file, flags | OFlags::DIRECT));
}

/// Only a buffer of some size is aligned.
fn whole_pages(bytes: u64) -> u64 {
    bytes.next_multiple_of(PAGE).max(Buffer::SMALL as u64)
}

/// The bytes of `range`, or as many of them as the file has.
pub(crate) async fn read(file: &Arc<File>, range: Range<u64>) -> io::Result<Bytes> {
    let start = range.start / PAGE * PAGE;
    let pages =
        disk::read_once(file, start, Buffer::exactly(whole_pages(range.end - start) as usize))
            .await?
            .freeze();
    let within = |offset: u64| ((offset - start) as usize).min(pages.len());
    Ok(pages.slice(within(range.start)..within(range.end)))
}

/// A sequential read, kept some buffers ahead of its reader.
#[derive(Default)]
pub(crate) struct ColdStream {
    ahead: VecDeque<(Range<u64>, LocalBoxFuture<'static, io::Result<Buffer>>)>,
}

impl ColdStream {
    /// The first buffer of `range`, which starts on a page. `None` if the file ends within it.
    pub(crate) async fn next(
        &mut self,
        file: &Arc<File>,
        range: Range<u64>,
    ) -> io::Result<Option<Bytes>> {
        if self.ahead.front().is_some_and(|(queued, _)| queued.start != range.start) {
            self.ahead.clear();
        }
        let mut start = self.ahead.back().map_or(range.start, |(queued, _)| queued.end);
        let depth = if Buffer::are_plentiful() { READ_AHEAD } else { 1 };
        while start < range.end && self.ahead.len() < depth {
            let buffer = Buffer::for_stream(whole_pages(range.end - start));
            let end = range.end.min(start + buffer.capacity() as u64);
            self.ahead.push_back((start..end, Box::pin(disk::read_once(file, start, buffer))));
            start = end;
        }
        let Some((queued, read)) = self.ahead.pop_front() else { return Ok(Some(Bytes::new())) };
        let (mut bytes, wanted) =
            (read.await?.freeze(), (queued.end.min(range.end) - queued.start) as usize);
        if bytes.len() < wanted {
            // A read may stop short for no reason. Only a second one shows that the file does.
            bytes = self::read(file, queued).await?;
        }
        Ok((bytes.len() >= wanted).then(|| bytes.slice(..wanted)))
    }
}

#[cfg(test)]
mod tests {
    use spinetail_protocol::Digest;

    use super::*;

    #[test]
    fn only_the_first_read_of_a_large_object_is_cold() {
        let reads = RecentReads::new();
        let is_cold = |(name, length)| reads.is_cold(NameHash(Digest::of(name)), length);
        let asked = [("small", 4096), ("a", 1 << 20), ("b", 1 << 30), ("a", 1 << 20)];
        assert_eq!(asked.map(is_cold), [false, true, true, false]);
    }
}
