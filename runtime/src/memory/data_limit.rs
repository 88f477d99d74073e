//! `RLIMIT_DATA`, which counts memory that is mapped, whether or not it is used.

use std::fs;

use rustix::process::{Resource, getrlimit};

/// About what a thread touches of its stack and its heap.
const RESIDENT_THREAD_BYTES: usize = 256 << 10;
/// The pages that the allocator sets aside for each thread.
const THREAD_HEAP_BYTES: usize = 1 << 20;

/// What a thread costs under the limit that applies.
pub(crate) fn thread_bytes(stack_bytes: usize) -> usize {
    match getrlimit(Resource::Data).current {
        Some(_) => stack_bytes + THREAD_HEAP_BYTES,
        None => RESIDENT_THREAD_BYTES,
    }
}

/// Whether the process may map `bytes` for an optional use.
///
/// The allocator never unmaps what it took during a burst, so the budget's count can be far below
/// the kernel's. The last quarter is kept for the allocator and LMDB, whose mappings must not fail.
pub(crate) fn allows_optional_mapping(bytes: usize) -> bool {
    let Some(limit) = getrlimit(Resource::Data).current else { return true };
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    mapped_bytes(&status).is_none_or(|mapped| mapped + bytes as u64 <= limit / 4 * 3)
}

fn mapped_bytes(status: &str) -> Option<u64> {
    let figure = status.lines().find_map(|line| line.strip_prefix("VmData:"))?;
    Some(figure.trim_end_matches("kB").trim().parse::<u64>().ok()? << 10)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_kernels_count_includes_memory_that_was_never_touched() {
        let _untouched = std::hint::black_box(Vec::<u8>::with_capacity(256 << 20));
        let status = fs::read_to_string("/proc/self/status").unwrap();
        assert!(mapped_bytes(&status).unwrap() >= 256 << 20);
    }
}
