//! Reads that bypass the page cache.
//!
//! The scrub must see what is on the disk, and must not evict what clients read. A large object
//! also bypasses the cache on its first read, because caching it costs a copy.

use std::collections::VecDeque;
use std::fs::File;
use std::future::poll_fn;
use std::io;
use std::ops::{Range, RangeInclusive};
use std::sync::Arc;
use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use futures::future::LocalBoxFuture;
use spinetail_protocol::NameHash;
use spinetail_runtime::{Buffer, disk, is_in_background};

use super::direct_io::{self, Alignment};

/// How many reads a stream has in flight. Several keep the device at its sequential rate.
const READ_AHEAD: RangeInclusive<usize> = 4..=32;
/// A stream reads ahead only while more than this share of the core's buffers is free. To read
/// further ahead, it needs the second share.
const SPARE_TO_READ_AHEAD: f32 = 0.5;
const SPARE_TO_GO_DEEPER: f32 = 0.75;
pub(crate) const MIN_UNCACHED_BYTES: u64 = 1 << 20;

/// The large objects that were read lately. Two bytes of a name's hash pick a slot, and the slot
/// stores two other bytes as a tag.
pub(crate) struct RecentReads(Box<[AtomicU16]>);

impl RecentReads {
    pub(crate) fn new() -> Self {
        Self((0..=u16::MAX).map(|_| AtomicU16::new(0)).collect())
    }

    /// Whether a read that begins now should go past the cache. A job's read is not remembered.
    pub(crate) fn is_cold(&self, hash: NameHash, length: u64) -> bool {
        let [.., a, b, c, d] = *hash.bytes();
        let slot = &self.0[usize::from(u16::from_be_bytes([a, b]))];
        let tag = u16::from_be_bytes([c, d]);
        let is_cold = length >= MIN_UNCACHED_BYTES && slot.load(Relaxed) != tag;
        if is_cold && !is_in_background() {
            slot.store(tag, Relaxed);
        }
        // With few buffers to spare, the kernel does better at reading ahead.
        is_cold && Buffer::spare_share() > SPARE_TO_READ_AHEAD
    }
}

/// From now on, reads of `file` must come through this module.
pub(crate) fn bypass_cache(file: &File) {
    // A file system without direct I/O serves the same reads from its cache.
    direct_io::enable(file);
}

fn alignment_of(file: &File) -> Alignment {
    Alignment::of(file).unwrap_or(Alignment::PAGE)
}

/// Buffers smaller than [`Buffer::SMALL`] are not aligned in memory.
fn whole_sectors(bytes: u64, alignment: Alignment) -> u64 {
    alignment.round_up(bytes.max(Buffer::SMALL as u64))
}

/// A buffer of whole sectors, for as many of `bytes` as the pools allow.
fn stream_buffer(bytes: u64, alignment: Alignment) -> Buffer {
    let buffer = Buffer::for_stream(whole_sectors(bytes, alignment));
    if alignment.divides(buffer.capacity()) {
        buffer
    } else {
        Buffer::exactly(whole_sectors(0, alignment) as usize)
    }
}

/// The bytes of `range`, or as many of them as the file has.
pub(crate) async fn read(file: &Arc<File>, range: Range<u64>) -> io::Result<Bytes> {
    let alignment = alignment_of(file);
    let start = alignment.round_down(range.start);
    let buffer = Buffer::exactly(whole_sectors(range.end - start, alignment) as usize);
    read_sectors(file, start, buffer, range).await
}

/// Fills `buffer` from `start`, and returns the part that lies in `range`. The read is queued
/// before the future is polled.
fn read_sectors(
    file: &Arc<File>,
    start: u64,
    buffer: Buffer,
    range: Range<u64>,
) -> impl Future<Output = io::Result<Bytes>> + use<> {
    let read = disk::read_once(file, start, buffer);
    async move {
        let sectors = read.await?.freeze();
        let within = |offset: u64| ((offset - start) as usize).min(sectors.len());
        Ok(sectors.slice(within(range.start)..within(range.end)))
    }
}

/// How many reads to keep in flight. A lone stream must fill the device's queue by itself, so it
/// reads further ahead each time that its reader has had to wait.
fn depth(waits: usize, spare_share: f32) -> usize {
    if spare_share > SPARE_TO_GO_DEEPER {
        (READ_AHEAD.start() + 2 * waits).min(*READ_AHEAD.end())
    } else if spare_share > SPARE_TO_READ_AHEAD {
        *READ_AHEAD.start()
    } else {
        1
    }
}

/// A sequential read, kept some buffers ahead of its reader.
#[derive(Default)]
pub(crate) struct ColdStream {
    ahead: VecDeque<(Range<u64>, LocalBoxFuture<'static, io::Result<Bytes>>)>,
    alignment: Option<Alignment>,
    /// How often the reader has had to wait for the device.
    waits: usize,
}

impl ColdStream {
    /// The first buffer of `range`. `None` if the file ends within it.
    pub(crate) async fn next(
        &mut self,
        file: &Arc<File>,
        range: Range<u64>,
    ) -> io::Result<Option<Bytes>> {
        if self.ahead.front().is_some_and(|(queued, _)| queued.start != range.start) {
            self.ahead.clear();
        }
        let alignment = *self.alignment.get_or_insert_with(|| alignment_of(file));
        let mut start = self.ahead.back().map_or(range.start, |(queued, _)| queued.end);
        while start < range.end && self.ahead.len() < depth(self.waits, Buffer::spare_share()) {
            let sector_start = alignment.round_down(start);
            let buffer = stream_buffer(range.end - sector_start, alignment);
            let end = range.end.min(sector_start + buffer.capacity() as u64);
            let read = read_sectors(file, sector_start, buffer, start..end);
            self.ahead.push_back((start..end, Box::pin(read)));
            start = end;
        }
        let Some((queued, mut read)) = self.ahead.pop_front() else {
            return Ok(Some(Bytes::new()));
        };
        let read = poll_fn(|context| {
            let polled = read.as_mut().poll(context);
            self.waits += usize::from(polled.is_pending());
            polled
        });
        let mut bytes = read.await?;
        let wanted = (queued.end.min(range.end) - queued.start) as usize;
        if bytes.len() < wanted {
            // A short read does not prove that the file ends here, so read once more.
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
    fn a_stream_goes_deeper_only_if_it_waits_and_buffers_are_spare() {
        let cases = [(0, 1.0), (3, 1.0), (1000, 1.0), (1000, 0.7), (1000, 0.5)];
        assert_eq!(cases.map(|(waits, spare)| depth(waits, spare)), [4, 10, 32, 4, 1]);
    }

    #[test]
    fn only_the_first_read_of_a_large_object_is_cold() {
        let reads = RecentReads::new();
        let is_cold = |(name, length)| reads.is_cold(NameHash(Digest::of(name)), length);
        let asked = [("small", 4096), ("a", 1 << 20), ("b", 1 << 30), ("a", 1 << 20)];
        assert_eq!(asked.map(is_cold), [false, true, true, false]);
    }
}
