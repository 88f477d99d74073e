//! A core's buffers of one size. The pool grows by a huge page at a time while the memory budget
//! has room, and gives back the pages that lie idle.
#![allow(unsafe_code)]

use std::ptr::{self, NonNull};
use std::sync::Arc;

use parking_lot::Mutex;
use slab::Slab;

use crate::memory::{Budget, Kind, Reservation, data_limit};

const HUGE_PAGE_BYTES: usize = 2 << 20;
/// For a program that sets no budget.
const MAX_PAGES_WITHOUT_LIMIT: usize = 32;
/// While there is room, a page is kept for ten seconds of sweeps.
const MAX_IDLE_SWEEPS: u32 = 100;
/// Unmapping interrupts the other cores, so it is spread out.
const MAX_UNMAPS_PER_SWEEP: usize = 4;

/// Mapped here and not by the allocator, so that the kernel's refusal is no abort.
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
        // SAFETY: mapped in `map`. The pool drops a page only while none of it is lent.
        unsafe { libc::munmap(self.0.as_ptr().cast(), HUGE_PAGE_BYTES) };
    }
}

struct Page {
    memory: HugePage,
    lent: usize,
    idle_sweeps: u32,
    _reservation: Reservation,
}

/// Where a buffer lies.
#[derive(Clone, Copy)]
struct Position {
    page: usize,
    offset: usize,
}

#[derive(Default)]
struct State {
    pages: Slab<Page>,
    /// Last in, first out: a quiet core touches few pages, and those stay in cache.
    free: Vec<Position>,
    lent: usize,
    /// The host has no page for us. Asking is dear, so it is not asked again before the next sweep.
    is_refused: bool,
}

pub(crate) struct Pool {
    pub(crate) buffer_bytes: usize,
    budget: &'static Budget,
    state: Mutex<State>,
}

/// One buffer's memory, which returns to its pool when this is dropped.
pub(crate) struct Loan {
    pub(crate) start: NonNull<u8>,
    position: Position,
    pool: Arc<Pool>,
}

// SAFETY: this is plain memory, which the loan alone owns, and which `pool` keeps mapped.
unsafe impl Send for Loan {}
// SAFETY: as above.
unsafe impl Sync for Loan {}

impl Pool {
    pub(crate) fn new(buffer_bytes: usize, budget: &'static Budget) -> Arc<Self> {
        Arc::new(Self { buffer_bytes, budget, state: Mutex::default() })
    }

    pub(crate) fn lend(self: &Arc<Self>) -> Option<Loan> {
        let mut state = self.state.lock();
        if state.free.is_empty() {
            self.grow(&mut state)?;
        }
        let position = state.free.pop()?;
        state.lent += 1;
        let page = &mut state.pages[position.page];
        page.lent += 1;
        page.idle_sweeps = 0;
        // SAFETY: the offset lies within the page.
        let start = unsafe { page.memory.0.add(position.offset) };
        Some(Loan { start, position, pool: self.clone() })
    }

    fn grow(&self, state: &mut State) -> Option<()> {
        let may_grow = self.budget.has_limit() || state.pages.len() < MAX_PAGES_WITHOUT_LIMIT;
        let mut reservation = Reservation::of(self.budget, Kind::Buffers);
        if !may_grow || state.is_refused || !reservation.try_resize(HUGE_PAGE_BYTES) {
            return None;
        }
        let is_allowed = data_limit::allows_optional_mapping(HUGE_PAGE_BYTES);
        let memory = is_allowed.then(HugePage::map).flatten();
        state.is_refused = memory.is_none();
        let memory = memory?;
        let page =
            state.pages.insert(Page { memory, lent: 0, idle_sweeps: 0, _reservation: reservation });
        let offsets = (0..HUGE_PAGE_BYTES).step_by(self.buffer_bytes).rev();
        state.free.extend(offsets.map(|offset| Position { page, offset }));
        Some(())
    }

    pub(crate) fn lent(&self) -> usize {
        self.state.lock().lent
    }

    /// Unmaps some idle pages. While memory is short, one sweep without use is enough.
    pub(crate) fn sweep(&self) {
        let has_room = self.budget.has_room(Kind::Buffers, HUGE_PAGE_BYTES);
        let max_idle_sweeps = if has_room { MAX_IDLE_SWEEPS } else { 1 };
        let State { pages, free, is_refused, .. } = &mut *self.state.lock();
        *is_refused = false;
        let mut unmapped = 0;
        pages.retain(|_, page| {
            page.idle_sweeps += u32::from(page.lent == 0);
            let goes = page.idle_sweeps > max_idle_sweeps && unmapped < MAX_UNMAPS_PER_SWEEP;
            unmapped += usize::from(goes);
            !goes
        });
        if unmapped > 0 {
            free.retain(|position| pages.contains(position.page));
        }
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        let mut state = self.pool.state.lock();
        state.lent -= 1;
        state.pages[self.position.page].lent -= 1;
        state.free.push(self.position);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pools_share_the_budget_and_only_idle_pages_pass_from_one_to_another() {
        let budget = Budget::leaked(16 * HUGE_PAGE_BYTES);
        let [first, second] = [(); 2].map(|()| Pool::new(HUGE_PAGE_BYTES / 4, budget));
        let exhaust = |pool: &Arc<Pool>| Vec::from_iter(std::iter::from_fn(|| pool.lend()));
        let mut held = exhaust(&first);
        assert_eq!((held.len(), exhaust(&second).len()), (16, 0));
        held.truncate(5);
        (0..2).for_each(|_| first.sweep());
        let taken_over = exhaust(&second);
        assert_eq!((taken_over.len(), exhaust(&first).len()), (8, 3));
    }
}
