//! Reads that go past the page cache: the scrub must see what is on the disk, and evict nothing.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::LocalBoxFuture;
use rustix::fs::{OFlags, fcntl_getfl, fcntl_setfl};
use spinetail_runtime::{Buffer, disk};

/// Reads under way at once, which is what keeps the device at its sequential rate.
const READ_AHEAD: usize = 4;
const PAGE: u64 = Buffer::ALIGNMENT as u64;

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
        while start < range.end && self.ahead.len() < READ_AHEAD {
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
