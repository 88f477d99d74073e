//! The process's allocator: mimalloc, made frugal with mappings if the process starts under an
//! `RLIMIT_DATA`.
//!
//! That limit counts what is mapped, used or not. Left alone, mimalloc maps a GiB at a time, sets
//! 4 MiB aside for each thread and size of large block, and never unmaps any of it. It would reach
//! the limit, and abort, with a third of it in use.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::ffi::{c_int, c_long};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use mimalloc::MiMalloc;
use rustix::process::{Resource, getrlimit};

/// `mi_option_arena_reserve` in `mimalloc.h`, which the crate does not name.
const ARENA_RESERVE_OPTION: c_int = 23;
/// mimalloc keeps blocks up to this size in pages of 512 KiB or less.
const MAX_MEDIUM_BYTES: usize = 80 << 10;

unsafe extern "C" {
    fn mi_option_set_default(option: c_int, value: c_long);
}

/// Set before the first allocation, and never changed.
static HAS_DATA_LIMIT: AtomicBool = AtomicBool::new(false);

// SAFETY: the loader calls what this section points to. The function needs nothing that the
// standard library sets up, which is why it may run before that makes the first allocation.
#[unsafe(link_section = ".init_array")]
#[used]
static BEFORE_MAIN: extern "C" fn() = fit_to_data_limit;

extern "C" fn fit_to_data_limit() {
    if getrlimit(Resource::Data).current.is_none() {
        return;
    }
    HAS_DATA_LIMIT.store(true, Relaxed);
    // SAFETY: the calls take only numbers, and no other thread runs yet.
    unsafe {
        // Without arenas each page is a mapping of its own, and is unmapped once it is empty.
        mi_option_set_default(ARENA_RESERVE_OPTION, 0);
        #[cfg(target_env = "gnu")]
        libc::mallopt(libc::M_MMAP_THRESHOLD, MAX_MEDIUM_BYTES as c_int);
    }
}

/// Whether a block of that size comes from the C library, which maps it by itself.
#[inline]
fn is_mapped_alone(bytes: usize) -> bool {
    bytes > MAX_MEDIUM_BYTES && HAS_DATA_LIMIT.load(Relaxed)
}

struct Allocator;

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

// SAFETY: a block's size alone decides which allocator has it, so each gets back only its own.
// The callers' promises are passed on as they are.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as for the trait.
        unsafe {
            if is_mapped_alone(layout.size()) {
                System.alloc(layout)
            } else {
                MiMalloc.alloc(layout)
            }
        }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as for the trait.
        unsafe {
            if is_mapped_alone(layout.size()) {
                System.alloc_zeroed(layout)
            } else {
                MiMalloc.alloc_zeroed(layout)
            }
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: as for the trait.
        unsafe {
            if is_mapped_alone(layout.size()) {
                System.dealloc(block, layout)
            } else {
                MiMalloc.dealloc(block, layout)
            }
        }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: as for the trait. The caller vouches that `new_size` suits the alignment, and
        // both blocks hold the bytes that are copied.
        unsafe {
            match (is_mapped_alone(layout.size()), is_mapped_alone(new_size)) {
                (false, false) => MiMalloc.realloc(block, layout, new_size),
                (true, true) => System.realloc(block, layout, new_size),
                _ => {
                    let moved =
                        self.alloc(Layout::from_size_align_unchecked(new_size, layout.align()));
                    if !moved.is_null() {
                        moved.copy_from_nonoverlapping(block, layout.size().min(new_size));
                        self.dealloc(block, layout);
                    }
                    moved
                }
            }
        }
    }
}
