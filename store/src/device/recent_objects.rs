//! Which content goes through the page cache, and which past it.
//!
//! Caching costs a copy and fresh pages, and most objects of a large node are not read again soon.
//! So a first read goes past the cache, and a second fills it. An upload that fits in one buffer is
//! cached only if its core has time for that, or has seen that uploads are soon read.

use std::cell::Cell;
use std::marker::PhantomData;
use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::Relaxed;

use spinetail_protocol::NameHash;
use spinetail_runtime::memory::{self, Kind};
use spinetail_runtime::{Buffer, is_in_background};

use super::cold_read::SPARE_TO_READ_AHEAD;

/// For less than this, direct I/O saves nothing.
const MIN_DIRECT_BYTES: u64 = 32 << 10;
/// While buffers are too few for reading ahead, the kernel does better with a larger object.
const MAX_WITHOUT_READ_AHEAD_BYTES: u64 = 4 << 20;
/// A core with no more uploads than this has the time to cache them.
const MAX_CACHED_UPLOADS: usize = 4;
/// Each read of a recent upload has this many more cached. A replica or fragment serves only some
/// of its object's reads.
const CREDIT_PER_READ: u32 = 8;
const MAX_CREDIT: u32 = 1024;

thread_local! {
    static UPLOADS: Cell<usize> = const { Cell::new(0) };
    /// How many more uploads are cached however busy the core is.
    static CREDIT: Cell<u32> = const { Cell::new(0) };
}

/// Counts as one of its core's uploads until it is dropped.
pub(crate) struct CountedUpload(PhantomData<*const ()>);

impl CountedUpload {
    pub(crate) fn begin() -> Self {
        UPLOADS.set(UPLOADS.get() + 1);
        Self(PhantomData)
    }
}

impl Drop for CountedUpload {
    fn drop(&mut self) {
        UPLOADS.set(UPLOADS.get() - 1);
    }
}

#[derive(Clone, Copy, PartialEq)]
enum LastUse {
    DirectWrite = 1,
    CachedWrite = 2,
    Read = 3,
}

const LAST_USE_MASK: u16 = 3;

/// The objects that a device has lately written or read. Two bytes of a name's hash pick a slot,
/// which stores 14 other bits and the last use. So cores rarely write the same cache line.
pub(crate) struct RecentObjects(Box<[AtomicU16]>);

impl RecentObjects {
    pub(crate) fn new() -> Self {
        Self((0..=u16::MAX).map(|_| AtomicU16::new(0)).collect())
    }

    /// Returns the use before this one. A job's use is not remembered.
    fn record(&self, hash: NameHash, this_use: LastUse) -> Option<LastUse> {
        let [.., a, b, c, d] = *hash.bytes();
        let slot = &self.0[usize::from(u16::from_be_bytes([a, b]))];
        let entry =
            |last_use: LastUse| u16::from_be_bytes([c, d]) & !LAST_USE_MASK | last_use as u16;
        let found = slot.load(Relaxed);
        if found != entry(this_use) && !is_in_background() {
            slot.store(entry(this_use), Relaxed);
        }
        let uses = [LastUse::DirectWrite, LastUse::CachedWrite, LastUse::Read];
        uses.into_iter().find(|&last_use| entry(last_use) == found)
    }

    /// Whether an upload that fits in one buffer should go past the cache. Larger ones always do.
    pub(crate) fn writes_directly(&self, hash: NameHash, length: u64) -> bool {
        if length < MIN_DIRECT_BYTES {
            return false;
        } else if is_in_background() {
            return true;
        }
        let credit = CREDIT.replace(CREDIT.get().saturating_sub(1));
        let is_direct = credit == 0 && UPLOADS.get() > MAX_CACHED_UPLOADS;
        self.record(hash, if is_direct { LastUse::DirectWrite } else { LastUse::CachedWrite });
        is_direct
    }

    /// Records a read. Returns whether the object was lately read, or written through the cache.
    pub(crate) fn is_repeat(&self, hash: NameHash) -> bool {
        let last_use = self.record(hash, LastUse::Read);
        if last_use.is_some_and(|it| it != LastUse::Read) && !is_in_background() {
            CREDIT.set((CREDIT.get() + CREDIT_PER_READ).min(MAX_CREDIT));
        }
        last_use.is_some_and(|it| it != LastUse::DirectWrite)
    }

    /// Whether a read that begins now should go past the cache, as far as this table can tell.
    pub(crate) fn is_cold(&self, hash: NameHash, length: u64) -> bool {
        let has_buffers = || {
            if length <= MAX_WITHOUT_READ_AHEAD_BYTES {
                memory::has_room(Kind::Buffers, Buffer::LARGE)
            } else {
                Buffer::spare_share() > SPARE_TO_READ_AHEAD
            }
        };
        length >= MIN_DIRECT_BYTES && !self.is_repeat(hash) && has_buffers()
    }
}

#[cfg(test)]
mod tests {
    use spinetail_protocol::Digest;

    use super::*;

    fn hash(name: impl ToString) -> NameHash {
        NameHash(Digest::of(name.to_string()))
    }

    #[test]
    fn only_the_first_read_of_an_object_that_is_not_small_is_cold() {
        let recent = RecentObjects::new();
        let is_cold = |(name, length)| recent.is_cold(hash(name), length);
        let asked = [("small", 4096), ("a", 64 << 10), ("b", 1 << 30), ("a", 64 << 10)];
        assert_eq!(asked.map(is_cold), [false, true, true, false]);
    }

    #[test]
    fn uploads_are_cached_on_a_quiet_core_and_for_as_long_as_they_are_soon_read() {
        let recent = RecentObjects::new();
        let is_direct = |number: u32| recent.writes_directly(hash(number), 64 << 10);
        let is_cold = |number: u32| recent.is_cold(hash(number), 64 << 10);
        assert!(!is_direct(0));

        let _busy = [(); MAX_CACHED_UPLOADS + 1].map(|()| CountedUpload::begin());
        assert!(is_direct(1) && is_cold(1) && !is_cold(1));
        assert_eq!((100..200).position(is_direct), Some(CREDIT_PER_READ as usize));
        assert!(!is_cold(100) && !is_direct(2));
    }
}
