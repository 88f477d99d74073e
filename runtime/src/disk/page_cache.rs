//! Asking the kernel what its page cache holds.

#![allow(unsafe_code)]

use std::fs::File;
use std::ops::Range;
use std::os::fd::AsRawFd;

/// The same on every architecture. The `libc` crate has it for only a few.
const SYS_CACHESTAT: libc::c_long = 451;

/// Whether the page cache holds all of `range`, which lies in `file` and is not empty. This starts
/// no read. `None` if the kernel won't tell, as before Linux 6.5.
pub fn is_cached(file: &File, range: Range<u64>) -> Option<bool> {
    #[cfg(feature = "simulation")]
    if crate::world::world().is_some() {
        // The host's cache would differ between two runs of a seed.
        return None;
    }
    let offset_and_length = [range.start, range.end - range.start];
    let mut counts = [0_u64; 5];
    // SAFETY: the arrays have the layouts of `struct cachestat_range` and `struct cachestat`.
    let result = unsafe {
        let (range, counts) = (offset_and_length.as_ptr(), counts.as_mut_ptr());
        libc::syscall(SYS_CACHESTAT, file.as_raw_fd(), range, counts, 0)
    };
    let [cached_pages, ..] = counts;
    let page_bytes = rustix::param::page_size() as u64;
    (result == 0).then(|| cached_pages >= range.end.div_ceil(page_bytes) - range.start / page_bytes)
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;

    #[test]
    fn a_range_is_cached_only_if_all_of_it_is() {
        let file = tempfile::tempfile().unwrap();
        file.set_len(8 << 20).and_then(|()| file.write_all_at(&[7; 5000], 0)).unwrap();
        let answers = [100..5000, 0..8 << 20].map(|range| is_cached(&file, range));
        assert!(matches!(answers, [Some(true), Some(false)] | [None, None]), "{answers:?}");
    }
}
