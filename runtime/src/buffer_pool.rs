//! A core's buffers of one size. The pool grows by a huge page at a time while the memory budget
//! has room, and gives back the pages that lie idle.
#![allow(unsafe_code)]

use std::ptr::{self, NonNull};
use std::sync::Arc;

use parking_lot::Mutex;
use slab::Slab;

use crate::memory::{Budget, Kind, Reservation, data_limit};

const HUGE_PAGE_BYTES: usize = 2 << 20;
/// The size limit of a pool in a program that sets no memory budget.
const MAX_PAGES_WITHOUT_LIMIT: usize = 32;
/// While the budget has room, an idle page is kept for this many sweeps, which is ten seconds.
const MAX_IDLE_SWEEPS: u32 = 100;
/// Unmapping interrupts the other cores, so it is spread out.
const MAX_UNMAPS_PER_SWEEP: usize = 4;

/// Mapped directly, because the allocator would abort the process if the kernel refused.
struct HugePage(NonNull<u8>);

// SAFETY: this is plain memory; the pool sees to it that each part has one owner.
unsafe impl Send for HugePage {}

impl HugePage {
    fn map() -> Option<Self> {
        let protection = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
        // SAFETY: a new mapping of twice the size holds an aligned page. What lies before and
        // after that page is ours to unmap, and nothing refers to it.
        unsafe {
            let mapped = libc::mmap(ptr::null_mut(), 2 * HUGE_PAGE_BYTES, protection, flags, -1, 0);
            if mapped == libc::MAP_FAILED {
                return None;
            }
            let before = mapped.addr().next_multiple_of(HUGE_PAGE_BYTES) - mapped.addr();
            let start = mapped.byte_add(before);
            if before > 0 {
                libc::munmap(mapped, before);
            }
            libc::munmap(start.byte_add(HUGE_PAGE_BYTES), HUGE_PAGE_BYTES - before);
            // In a huge page, a direct write is one segment.
            libc::madvise(start, HUGE_PAGE_BYTES, libc::MADV_HUGEPAGE);
            NonNull::new(start.cast()).map(Self)
        }
    }
}

impl Drop for HugePage {
    fn drop(&mut self) {
        // SAFETY: mapped in `map`. The pool drops a page only while none of it is in use.
        unsafe { libc::munmap(self.0.as_ptr().cast(), HUGE_PAGE_BYTES) };
    }
}

struct Page {
    memory: HugePage,
    in_use: usize,
    idle_sweeps: u32,
    _reservation: Reservation,
}

/// Where a buffer lies.
#[derive(Clone, Copy)]
struct BufferLocation {
    page: usize,
    offset: usize,
}

#[derive(Default)]
struct BufferPoolState {
    pages: Slab<Page>,
    /// Last in, first out: a quiet core touches few pages, and those stay in cache.
    free: Vec<BufferLocation>,
    in_use: usize,
    /// The kernel has refused a page. Asking is slow, so the pool waits for the next sweep to ask
    /// again.
    is_refused: bool,
}

pub(crate) struct BufferPool {
    pub(crate) buffer_bytes: usize,
    budget: &'static Budget,
    state: Mutex<BufferPoolState>,
}

/// One buffer's memory, which returns to its pool when this is dropped.
pub(crate) struct PooledMemory {
    pub(crate) start: NonNull<u8>,
    location: BufferLocation,
    pool: Arc<BufferPool>,
}

// SAFETY: this is plain memory, which this value alone owns, and which `pool` keeps mapped.
unsafe impl Send for PooledMemory {}
// SAFETY: as above.
unsafe impl Sync for PooledMemory {}

impl BufferPool {
    pub(crate) fn new(buffer_bytes: usize, budget: &'static Budget) -> Arc<Self> {
        Arc::new(Self { buffer_bytes, budget, state: Mutex::default() })
    }

    pub(crate) fn acquire(self: &Arc<Self>) -> Option<PooledMemory> {
        let mut state = self.state.lock();
        if state.free.is_empty() {
            self.grow(&mut state)?;
        }
        let location = state.free.pop()?;
        state.in_use += 1;
        let page = &mut state.pages[location.page];
        page.in_use += 1;
        page.idle_sweeps = 0;
        // SAFETY: the offset lies within the page.
        let start = unsafe { page.memory.0.add(location.offset) };
        Some(PooledMemory { start, location, pool: self.clone() })
    }

    fn grow(&self, state: &mut BufferPoolState) -> Option<()> {
        let may_grow = self.budget.has_limit() || state.pages.len() < MAX_PAGES_WITHOUT_LIMIT;
        let mut reservation = Reservation::of(self.budget, Kind::Buffers);
        if !may_grow || state.is_refused || !reservation.try_resize(HUGE_PAGE_BYTES) {
            return None;
        }
        let is_allowed = data_limit::allows_optional_mapping(HUGE_PAGE_BYTES);
        let memory = is_allowed.then(HugePage::map).flatten();
        state.is_refused = memory.is_none();
        let memory = memory?;
        let page = state.pages.insert(Page {
            memory,
            in_use: 0,
            idle_sweeps: 0,
            _reservation: reservation,
        });
        let offsets = (0..HUGE_PAGE_BYTES).step_by(self.buffer_bytes).rev();
        state.free.extend(offsets.map(|offset| BufferLocation { page, offset }));
        Some(())
    }

    pub(crate) fn in_use(&self) -> usize {
        self.state.lock().in_use
    }

    /// Unmaps some idle pages. While memory is short, one sweep without use is enough.
    pub(crate) fn sweep(&self) {
        let has_room = self.budget.has_room(Kind::Buffers, HUGE_PAGE_BYTES);
        let max_idle_sweeps = if has_room { MAX_IDLE_SWEEPS } else { 1 };
        let BufferPoolState { pages, free, is_refused, .. } = &mut *self.state.lock();
        *is_refused = false;
        let mut unmapped = 0;
        pages.retain(|_, page| {
            page.idle_sweeps += u32::from(page.in_use == 0);
            let is_unmapped = page.idle_sweeps > max_idle_sweeps && unmapped < MAX_UNMAPS_PER_SWEEP;
            unmapped += usize::from(is_unmapped);
            !is_unmapped
        });
        if unmapped > 0 {
            free.retain(|location| pages.contains(location.page));
        }
    }
}

impl Drop for PooledMemory {
    fn drop(&mut self) {
        let mut state = self.pool.state.lock();
        state.in_use -= 1;
        state.pages[self.location.page].in_use -= 1;
        state.free.push(self.location);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pools_share_the_budget_and_only_idle_pages_pass_from_one_to_another() {
        let budget = Budget::leaked(16 * HUGE_PAGE_BYTES);
        let [first, second] = [(); 2].map(|()| BufferPool::new(HUGE_PAGE_BYTES / 4, budget));
        let exhaust =
            |pool: &Arc<BufferPool>| Vec::from_iter(std::iter::from_fn(|| pool.acquire()));
        let mut held = exhaust(&first);
        assert_eq!((held.len(), exhaust(&second).len()), (16, 0));
        held.truncate(5);
        (0..2).for_each(|_| first.sweep());
        let taken_over = exhaust(&second);
        assert_eq!((taken_over.len(), exhaust(&first).len()), (8, 3));
    }
}
