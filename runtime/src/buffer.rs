//! Aligned buffers, from pools on each core.
#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::cell::RefCell;
use std::mem::MaybeUninit;
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;
use std::sync::Arc;

use bytes::Bytes;

use crate::buffer_pool::{BufferPool, PooledMemory};
use crate::memory::{self, Budget, Kind, Reservation};

const MEDIUM_BYTES: usize = 128 << 10;
/// Once this many large buffers are in use, a core's streams keep the devices busy without reading
/// ahead.
const READ_AHEAD_BUFFER_LIMIT: usize = 128;

/// Memory that we own and free.
struct Allocation {
    start: NonNull<u8>,
    layout: Layout,
    _reservation: Reservation,
}

// SAFETY: this is plain memory; `Buffer` sees to it that each part has one owner.
unsafe impl Send for Allocation {}
// SAFETY: as above.
unsafe impl Sync for Allocation {}

impl Allocation {
    fn new(bytes: usize, alignment: usize) -> Self {
        let layout = Layout::from_size_align(bytes.max(1), alignment).expect("sizes are bounded");
        // SAFETY: the layout is not empty.
        let start = NonNull::new(unsafe { alloc::alloc(layout) });
        let start = start.unwrap_or_else(|| alloc::handle_alloc_error(layout));
        let mut reservation = Reservation::new(Kind::Request);
        // Small buffers are part of what each request reserves when it begins.
        if bytes > Buffer::SMALL {
            reservation.resize(bytes);
        }
        Self { start, layout, _reservation: reservation }
    }
}

impl Drop for Allocation {
    fn drop(&mut self) {
        // SAFETY: allocated in `new` with this layout.
        unsafe { alloc::dealloc(self.start.as_ptr(), self.layout) }
    }
}

thread_local! {
    static POOL: RefCell<Option<[Arc<BufferPool>; 2]>> = const { RefCell::new(None) };
}

/// Releases the core's pools when dropped.
pub(crate) struct InstalledPool;

pub(crate) fn install_pool(budget: &'static Budget) -> InstalledPool {
    POOL.set(Some([MEDIUM_BYTES, Buffer::LARGE].map(|bytes| BufferPool::new(bytes, budget))));
    InstalledPool
}

pub(crate) fn sweep_pool() {
    POOL.with_borrow(|pools| pools.iter().flatten().for_each(|pool| pool.sweep()));
}

impl Drop for InstalledPool {
    fn drop(&mut self) {
        POOL.take();
    }
}

enum Backing {
    Pooled(PooledMemory),
    Own(Allocation),
}

/// A fixed-capacity buffer that derefs to the bytes written so far.
pub struct Buffer {
    backing: Backing,
    capacity: usize,
    len: usize,
}

impl Buffer {
    /// The alignment that direct I/O needs of addresses, offsets and lengths.
    pub const ALIGNMENT: usize = 4096;
    /// The capacity that is available however short memory is.
    pub const SMALL: usize = 16 << 10;
    /// The largest capacity in the pools.
    pub const LARGE: usize = 512 << 10;

    /// Room for `wanted` bytes, up to [`Self::LARGE`]. Aligned if that is [`Self::SMALL`] or more.
    ///
    /// Never waits. When the memory budget has no more for the pools, the capacity falls to
    /// [`Self::SMALL`], so stalled peers can slow the others but not stop them.
    pub fn for_stream(wanted: u64) -> Self {
        let capacity = wanted.min(Self::LARGE as u64) as usize;
        if capacity <= Self::SMALL {
            return Self::exactly(capacity);
        }
        POOL.with_borrow(|pools| {
            let Some([medium, large]) = pools else { return Self::exactly(capacity) };
            let by_fit =
                if capacity <= medium.buffer_bytes { [medium, large] } else { [large, medium] };
            let acquire = |pool: &Arc<BufferPool>| {
                let backing = Backing::Pooled(pool.acquire()?);
                Some(Self { backing, capacity: capacity.min(pool.buffer_bytes), len: 0 })
            };
            by_fit.into_iter().find_map(acquire).unwrap_or_else(|| Self::exactly(Self::SMALL))
        })
    }

    /// How many large buffers this core can spare for reading ahead, from 0 to 1.
    pub fn spare_share() -> f32 {
        let in_use =
            POOL.with_borrow(|pools| pools.as_ref().map_or(0, |[_, large]| large.in_use()));
        let of_core =
            READ_AHEAD_BUFFER_LIMIT.saturating_sub(in_use) as f32 / READ_AHEAD_BUFFER_LIMIT as f32;
        of_core.min(memory::budget().spare_share(Kind::Buffers))
    }

    /// Allocates outside the pools, for callers that bound their own use. It counts against the
    /// memory budget, but is never refused. Aligned as [`Self::for_stream`] is.
    pub fn exactly(capacity: usize) -> Self {
        let alignment = if capacity >= Self::SMALL { Self::ALIGNMENT } else { 16 };
        Self { backing: Backing::Own(Allocation::new(capacity, alignment)), capacity, len: 0 }
    }

    /// As [`Self::exactly`], but aligned for direct I/O however small it is.
    pub fn aligned(capacity: usize) -> Self {
        Self { backing: Backing::Own(Allocation::new(capacity, Self::ALIGNMENT)), capacity, len: 0 }
    }

    fn start(&self) -> *mut u8 {
        match &self.backing {
            Backing::Pooled(memory) => memory.start.as_ptr(),
            Backing::Own(allocation) => allocation.start.as_ptr(),
        }
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    pub fn room(&self) -> usize {
        self.capacity - self.len
    }

    /// # Panics
    /// If there is no room.
    pub fn extend_from_slice(&mut self, bytes: &[u8]) {
        let room = &mut self.spare()[..bytes.len()];
        // SAFETY: `room` is as long as `bytes`, and as it is borrowed mutably they don't overlap.
        unsafe {
            room.as_mut_ptr().cast::<u8>().copy_from_nonoverlapping(bytes.as_ptr(), bytes.len())
        };
        self.len += bytes.len();
    }

    pub fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }

    /// Shares the contents without copying. The memory returns when the last clone is dropped.
    pub fn freeze(self) -> Bytes {
        Bytes::from_owner(self)
    }

    pub(crate) fn spare(&mut self) -> &mut [MaybeUninit<u8>] {
        // SAFETY: this buffer alone owns `capacity` bytes from `start`.
        unsafe { std::slice::from_raw_parts_mut(self.start().add(self.len).cast(), self.room()) }
    }

    /// # Safety
    /// The first `count` bytes of [`Self::spare`] must have been written.
    pub(crate) unsafe fn advance(&mut self, count: usize) {
        assert!(count <= self.room());
        self.len += count;
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the first `len` bytes are written, and ours.
        unsafe { std::slice::from_raw_parts(self.start(), self.len) }
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`.
        unsafe { std::slice::from_raw_parts_mut(self.start(), self.len) }
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_exhausted_pool_gives_small_buffers_until_one_returns() {
        let _pool = install_pool(Budget::leaked(4 * (66 << 20)));
        let medium = (0..16).map(|_| Buffer::for_stream(MEDIUM_BYTES as u64));
        let large = (0..READ_AHEAD_BUFFER_LIMIT).map(|_| Buffer::for_stream(u64::MAX));
        let mut held: Vec<_> = medium.chain(large).map(Buffer::freeze).collect();
        let small = Buffer::for_stream(u64::MAX);
        assert_eq!(Buffer::spare_share(), 0.0);
        assert_eq!(small.capacity(), Buffer::SMALL);
        assert!(
            held.iter()
                .map(|bytes| bytes.as_ptr())
                .chain([small.as_ptr()])
                .all(|at| at.addr() % 4096 == 0)
        );
        held.remove(0);
        assert_eq!(Buffer::for_stream(u64::MAX).capacity(), MEDIUM_BYTES);
        held.pop();
        assert_eq!(Buffer::for_stream(u64::MAX).capacity(), Buffer::LARGE);
        held.clear();
        assert!(Buffer::spare_share() > 0.99);
    }
}
