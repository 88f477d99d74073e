//! Reads that bypass the page cache.
//!
//! The scrub must see what is on the disk, and must not evict what clients read. For clients' reads,
//! `recent_objects` decides.

use std::collections::VecDeque;
use std::fs::File;
use std::future::poll_fn;
use std::io;
use std::ops::{Range, RangeInclusive};
use std::sync::Arc;

use bytes::Bytes;
use futures::future::LocalBoxFuture;
use spinetail_runtime::{Buffer, disk};

use super::block_sums::BLOCK_BYTES;
use super::direct_io::{self, Alignment};

/// How many reads a stream has in flight. Several keep the device at its sequential rate.
const READ_AHEAD: RangeInclusive<usize> = 4..=32;
/// A stream reads ahead only while more than this share of the core's buffers is free. To read
/// further ahead, it needs the second share.
pub(super) const SPARE_TO_READ_AHEAD: f32 = 0.5;
const SPARE_TO_GO_DEEPER: f32 = 0.75;

/// A buffer of whole sectors for `bytes`. If the pools are short of that, it holds `least_bytes` or
/// more.
fn sector_buffer(bytes: u64, least_bytes: u64, alignment: Alignment) -> Buffer {
    let least_bytes = alignment.round_up(least_bytes.min(bytes)) as usize;
    let bytes = alignment.round_up(bytes);
    let is_pooled = bytes > Buffer::SMALL as u64 && least_bytes <= Buffer::LARGE;
    is_pooled
        .then(|| Buffer::for_stream(bytes))
        .filter(|buffer| buffer.capacity() >= least_bytes && alignment.divides(buffer.capacity()))
        .unwrap_or_else(|| Buffer::aligned(least_bytes))
}

/// The bytes of `range`, or as many of them as the file has. The read is queued before the future
/// is polled.
pub(crate) fn read_aligned(
    file: &Arc<File>,
    alignment: Alignment,
    range: Range<u64>,
) -> impl Future<Output = io::Result<Bytes>> + use<> {
    let start = alignment.round_down(range.start);
    let bytes = range.end - start;
    read_sectors(file, start, sector_buffer(bytes, bytes, alignment), range)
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

/// How much of the `wanted` bytes a buffer with that much `room` takes.
fn piece_bytes(wanted: u64, room: u64) -> u64 {
    if wanted <= room { wanted } else { room - room % BLOCK_BYTES as u64 }
}

/// A sequential read, kept some buffers ahead of its reader.
pub(crate) struct ColdStream {
    ahead: VecDeque<(Range<u64>, LocalBoxFuture<'static, io::Result<Bytes>>)>,
    alignment: Alignment,
    /// How often the reader has had to wait for the device.
    waits: usize,
}

impl ColdStream {
    /// Switches `file` to direct I/O. A file system without it serves the same reads from its
    /// cache.
    pub(crate) fn open(file: &File) -> Self {
        Self::with_alignment(direct_io::enable(file).unwrap_or(Alignment::PAGE))
    }

    /// For a file that has been switched already.
    pub(crate) fn with_alignment(alignment: Alignment) -> Self {
        Self { ahead: VecDeque::new(), alignment, waits: 0 }
    }

    /// The first buffer of `range`: all of it, or whole checksum blocks from its start. `None` if
    /// the file ends within it.
    pub(crate) async fn next(
        &mut self,
        file: &Arc<File>,
        range: Range<u64>,
    ) -> io::Result<Option<Bytes>> {
        if self.ahead.front().is_some_and(|(queued, _)| queued.start != range.start) {
            self.ahead.clear();
        }
        let alignment = self.alignment;
        let mut start = self.ahead.back().map_or(range.start, |(queued, _)| queued.end);
        while start < range.end && self.ahead.len() < depth(self.waits, Buffer::spare_share()) {
            let sector_start = alignment.round_down(start);
            let skipped = start - sector_start;
            let buffer =
                sector_buffer(range.end - sector_start, skipped + BLOCK_BYTES as u64, alignment);
            let end = start + piece_bytes(range.end - start, buffer.capacity() as u64 - skipped);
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
            bytes = read_aligned(file, alignment, queued).await?;
        }
        Ok((bytes.len() >= wanted).then(|| bytes.slice(..wanted)))
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use spinetail_runtime::block_on;

    use super::*;

    #[test]
    fn a_stream_goes_deeper_only_if_it_waits_and_buffers_are_spare() {
        let cases = [(0, 1.0), (3, 1.0), (1000, 1.0), (1000, 0.7), (1000, 0.5)];
        assert_eq!(cases.map(|(waits, spare)| depth(waits, spare)), [4, 10, 32, 4, 1]);
    }

    #[test]
    fn a_stream_from_any_offset_gives_whole_blocks() {
        let content = Vec::from_iter((0..1_200_000_u32).map(|at| (at % 251) as u8));
        let file = Arc::new(tempfile::tempfile().unwrap());
        file.write_all_at(&content, 0).unwrap();
        block_on(async {
            for range in [0..1_200_000_u64, 4097..1_199_999, 5000..5001, 4095..4095 + 16_384] {
                let mut stream = ColdStream::open(&file);
                let mut at = range.start;
                while at < range.end {
                    assert!((at - range.start).is_multiple_of(BLOCK_BYTES as u64));
                    let piece = stream.next(&file, at..range.end).await.unwrap().unwrap();
                    assert!(content[at as usize..].starts_with(&piece) && !piece.is_empty());
                    at += piece.len() as u64;
                }
                assert_eq!(at, range.end);
            }
        });
    }
}
