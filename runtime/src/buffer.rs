//! Aligned buffers, from a bounded pool on each core.
#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::cell::RefCell;
use std::mem::MaybeUninit;
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

const POOL_BUFFERS: usize = 128;
const HUGE_PAGE_BYTES: usize = 2 << 20;

/// Memory that we own and free.
struct Allocation {
    start: NonNull<u8>,
    layout: Layout,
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
        Self { start: start.unwrap_or_else(|| alloc::handle_alloc_error(layout)), layout }
    }
}

impl Drop for Allocation {
    fn drop(&mut self) {
        // SAFETY: allocated in `new` with this layout.
        unsafe { alloc::dealloc(self.start.as_ptr(), self.layout) }
    }
}

struct Pool {
    arena: Allocation,
    /// Last in, first out: a quiet core touches little of the arena, and that part stays in cache.
    free: Mutex<Vec<usize>>,
}

thread_local! {
    static POOL: RefCell<Option<Arc<Pool>>> = const { RefCell::new(None) };
}

/// Lets go of the pool when dropped.
pub(crate) struct InstalledPool;

pub(crate) fn install_pool() -> InstalledPool {
    let arena = Allocation::new(POOL_BUFFERS * Buffer::LARGE, HUGE_PAGE_BYTES);
    // SAFETY: advice on memory that we own. With huge pages a direct write is one segment.
    unsafe { libc::madvise(arena.start.as_ptr().cast(), arena.layout.size(), libc::MADV_HUGEPAGE) };
    POOL.set(Some(Arc::new(Pool { arena, free: Mutex::new((0..POOL_BUFFERS).rev().collect()) })));
    InstalledPool
}

impl Drop for InstalledPool {
    fn drop(&mut self) {
        POOL.take();
    }
}

enum Backing {
    Pooled(Arc<Pool>, usize),
    Own(Allocation),
}

/// A fixed-capacity buffer that derefs to the bytes written so far.
pub struct Buffer {
    backing: Backing,
    capacity: usize,
    len: usize,
}

impl Buffer {
    /// What direct I/O asks of addresses, offsets and lengths.
    pub const ALIGNMENT: usize = 4096;
    /// The capacity that is always to be had.
    pub const SMALL: usize = 16 << 10;
    /// The capacity of a pooled buffer.
    pub const LARGE: usize = 512 << 10;

    /// Room for `wanted` bytes, up to [`Self::LARGE`]. Aligned if that is [`Self::SMALL`] or more.
    ///
    /// Never waits. When the pool is spent the capacity is [`Self::SMALL`], so stalled peers
    /// can slow the others but not stop them, and memory stays bounded.
    pub fn for_stream(wanted: u64) -> Self {
        let capacity = wanted.min(Self::LARGE as u64) as usize;
        if capacity <= Self::SMALL {
            return Self::exactly(capacity);
        }
        let lend = |pool: &Arc<Pool>| Some(Backing::Pooled(pool.clone(), pool.free.lock().pop()?));
        match POOL.with_borrow(|pool| pool.as_ref().map(lend)) {
            Some(Some(backing)) => Self { backing, capacity, len: 0 },
            Some(None) => Self::exactly(Self::SMALL),
            None => Self::exactly(capacity),
        }
    }

    /// Outside the pool, for callers that bound their own use. Aligned as [`Self::for_stream`] is.
    pub fn exactly(capacity: usize) -> Self {
        let alignment = if capacity >= Self::SMALL { Self::ALIGNMENT } else { 16 };
        Self { backing: Backing::Own(Allocation::new(capacity, alignment)), capacity, len: 0 }
    }

    fn start(&self) -> *mut u8 {
        match &self.backing {
            Backing::Pooled(pool, index) => {
                pool.arena.start.as_ptr().wrapping_add(index * Self::LARGE)
            }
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

impl Drop for Buffer {
    fn drop(&mut self) {
        if let Backing::Pooled(pool, index) = &self.backing {
            pool.free.lock().push(*index);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spent_pool_gives_small_buffers_until_one_returns() {
        let _pool = install_pool();
        let mut held: Vec<_> =
            (0..POOL_BUFFERS).map(|_| Buffer::for_stream(u64::MAX).freeze()).collect();
        let small = Buffer::for_stream(u64::MAX);
        assert_eq!(small.capacity(), Buffer::SMALL);
        assert!(
            held.iter()
                .map(|bytes| bytes.as_ptr())
                .chain([small.as_ptr()])
                .all(|at| at.addr() % 4096 == 0)
        );
        held.pop();
        assert_eq!(Buffer::for_stream(u64::MAX).capacity(), Buffer::LARGE);
    }
}
