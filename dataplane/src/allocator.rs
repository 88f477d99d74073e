//! The process's allocator.
#![allow(unsafe_code)]

use std::ffi::{c_int, c_long};

use rustix::process::{Resource, getrlimit};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// `mi_option_arena_reserve` in `mimalloc.h`, which the crate does not name.
const ARENA_RESERVE_OPTION: c_int = 23;
const SMALL_ARENA_KIB: c_long = 32 << 10;

unsafe extern "C" {
    fn mi_option_set_default(option: c_int, value: c_long);
}

// SAFETY: the loader calls what this section points to. The function needs nothing that the
// standard library sets up, which is why it may run before that makes the first allocation.
#[unsafe(link_section = ".init_array")]
#[used]
static BEFORE_MAIN: extern "C" fn() = fit_to_data_limit;

/// mimalloc maps a GiB at a time, and `RLIMIT_DATA` counts all of it, used or not. That could leave
/// nothing for threads' stacks, buffers or LMDB.
extern "C" fn fit_to_data_limit() {
    if getrlimit(Resource::Data).current.is_some() {
        // SAFETY: the call takes two numbers, and no other thread runs yet.
        unsafe { mi_option_set_default(ARENA_RESERVE_OPTION, SMALL_ARENA_KIB) };
    }
}
