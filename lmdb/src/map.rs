//! LMDB's map of a file: how large to make it, and reading pages from it.
#![allow(unsafe_code)]

use std::collections::HashMap;
use std::slice;

use crate::error::{Error, Result, require};
use crate::meta::{META_BYTES, META_PAGES, Meta};

/// Address space for a file to grow into. A node may have a thousand files, and 128 TiB for them.
const MAX_HEADROOM_BYTES: u64 = 16 << 30;
const MIN_HEADROOM_BYTES: u64 = 1 << 30;
/// A multiple of any host's page size.
const ALIGNMENT_BYTES: u64 = 1 << 20;

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Growth {
    Needless,
    /// As soon as there is no reader.
    Due,
    /// Before the next transaction, even if that has to wait for readers.
    Urgent,
}

/// The rule for the size of a map on one device.
#[derive(Clone, Copy)]
pub(crate) struct Sizing {
    headroom_bytes: u64,
}

impl Sizing {
    pub(crate) fn for_device(total_bytes: u64) -> Self {
        Self {
            headroom_bytes: total_bytes
                .saturating_mul(2)
                .clamp(MIN_HEADROOM_BYTES, MAX_HEADROOM_BYTES),
        }
    }

    #[cfg(test)]
    pub(crate) fn with_headroom(headroom_bytes: u64) -> Self {
        Self { headroom_bytes }
    }

    pub(crate) fn map_bytes(self, used_bytes: u64) -> usize {
        (used_bytes + self.headroom_bytes).next_multiple_of(ALIGNMENT_BYTES) as usize
    }

    /// Any transaction can count on half of the headroom.
    pub(crate) fn growth(self, used_bytes: u64, map_bytes: usize) -> Growth {
        match (map_bytes as u64).saturating_sub(used_bytes) {
            left if left < self.headroom_bytes / 2 => Growth::Urgent,
            left if left < self.headroom_bytes / 4 * 3 => Growth::Due,
            _ => Growth::Needless,
        }
    }
}

pub(crate) struct Map {
    start: *const u8,
    bytes: usize,
    page_bytes: usize,
}

// SAFETY: the map is only read, and belongs to no thread.
unsafe impl Send for Map {}
// SAFETY: as above.
unsafe impl Sync for Map {}

impl Map {
    /// # Safety
    /// `bytes` from `start` on stay mapped until this is dropped, and hold both meta pages.
    pub(crate) unsafe fn new(start: *const u8, bytes: usize, page_bytes: usize) -> Self {
        Self { start, bytes, page_bytes }
    }

    pub(crate) fn addresses(&self) -> std::ops::Range<usize> {
        self.start.addr()..self.start.addr() + self.bytes
    }

    /// Where this file's pages start in a table that all files share.
    pub(crate) fn first_slot(&self) -> usize {
        self.start.addr() / self.page_bytes
    }

    pub(crate) fn meta_page(&self, number: u64) -> [u8; META_BYTES] {
        assert!(number < META_PAGES);
        // SAFETY: the page is mapped. It is copied, since a commit may be overwriting it.
        let words = unsafe {
            let page = self.start.add(number as usize * self.page_bytes);
            page.cast::<[u64; META_BYTES / 8]>().read_volatile()
        };
        let mut copy = [0; META_BYTES];
        copy.copy_from_slice(words.map(u64::to_ne_bytes).as_flattened());
        copy
    }
}

/// A sparse bitmap.
#[derive(Default, PartialEq, Eq)]
pub(crate) struct PageSet(HashMap<u64, u64>);

impl PageSet {
    /// False if it was there already.
    pub(crate) fn insert(&mut self, number: u64) -> bool {
        let word = self.0.entry(number / 64).or_default();
        let before = *word;
        *word |= 1 << (number % 64);
        *word != before
    }

    fn contains(&self, number: u64) -> bool {
        self.0.get(&(number / 64)).is_some_and(|word| word >> (number % 64) & 1 == 1)
    }
}

pub(crate) struct PageCopy<'t> {
    pub bytes: &'t [u8],
    pub is_verified: bool,
}

/// Some of a file's pages, in memory of our own.
pub(crate) trait PageCopies {
    fn get(&self, number: u64) -> Option<PageCopy<'_>>;
}

#[derive(Clone, Copy)]
enum Source<'t> {
    /// A transaction keeps its pages from being overwritten.
    Map(&'t Map),
    Copies(&'t dyn PageCopies),
}

/// The pages of one commit. One that is not among the copies is [`Error::Busy`].
#[derive(Clone, Copy)]
pub(crate) struct Pages<'t> {
    source: Source<'t>,
    page_bytes: usize,
    first_slot: usize,
    count: u64,
    free: Option<&'t PageSet>,
}

impl<'t> Pages<'t> {
    pub(crate) fn new(map: &'t Map, meta: &Meta, free: Option<&'t PageSet>) -> Self {
        Self {
            source: Source::Map(map),
            page_bytes: map.page_bytes,
            first_slot: map.first_slot(),
            count: (meta.last_page + 1).min((map.bytes / map.page_bytes) as u64),
            free,
        }
    }

    pub(crate) fn of_copies(
        copies: &'t dyn PageCopies,
        first_slot: usize,
        meta: &Meta,
        free: &'t PageSet,
    ) -> Self {
        Self {
            source: Source::Copies(copies),
            page_bytes: meta.page_bytes,
            first_slot,
            count: meta.last_page + 1,
            free: Some(free),
        }
    }

    pub(crate) fn needed_for(self, bytes: usize) -> u64 {
        bytes.div_ceil(self.page_bytes) as u64
    }

    /// The place of a page in a table that all files share.
    pub(crate) fn slot(self, number: u64) -> usize {
        self.first_slot + number as usize
    }

    #[inline]
    pub(crate) fn page(self, number: u64) -> Result<PageCopy<'t>> {
        match self.source {
            Source::Map(_) => Ok(PageCopy { bytes: self.run(number, 1)?, is_verified: false }),
            Source::Copies(copies) => {
                self.require_within(number, 1)?;
                copies.get(number).ok_or(Error::Busy)
            }
        }
    }

    /// The bytes of `count` pages from `first` on.
    #[inline]
    pub(crate) fn run(self, first: u64, count: u64) -> Result<&'t [u8]> {
        self.require_within(first, count)?;
        let Source::Map(map) = self.source else { return Err(Error::Busy) };
        // SAFETY: the pages are mapped, and `signals` stands in for any that can't be read.
        Ok(unsafe {
            let start = map.start.add(first as usize * self.page_bytes);
            slice::from_raw_parts(start, count as usize * self.page_bytes)
        })
    }

    fn require_within(self, first: u64, count: u64) -> Result<()> {
        let exists = first >= META_PAGES && first.saturating_add(count) <= self.count;
        require(exists, "a page number is beyond its end")
    }

    pub(crate) fn require_in_use(self, number: u64) -> Result<()> {
        require(
            !self.free.is_some_and(|free| free.contains(number)),
            "a page in use is listed as free",
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_maps_of_120_large_disks_leave_half_of_the_address_space() {
        // Two listing indexes, the deadlines and four packed policies, of 50 GiB each.
        let one = Sizing::for_device(30_000_000_000_000).map_bytes(50 << 30);
        assert!(120 * 7 * one < 1 << 46, "{one}");
    }

    #[test]
    fn a_map_grows_at_leisure_before_it_has_to() {
        let sizing = Sizing::for_device(1 << 40);
        let growth = [4, 5, 8, 9].map(|gib| sizing.growth(gib << 30, sizing.map_bytes(0)));
        assert_eq!(growth, [Growth::Needless, Growth::Due, Growth::Due, Growth::Urgent]);
    }
}
