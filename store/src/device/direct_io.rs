//! The alignment that direct I/O needs, and switching a file to direct I/O and back.

use std::fs::File;
use std::io;

use rustix::fs::{AtFlags, OFlags, StatxFlags, fcntl_getfl, fcntl_setfl, statx};
use spinetail_runtime::Buffer;

/// Linux takes no larger sector. A file that asks for more goes through the page cache.
const MAX_ALIGNMENT_BYTES: u32 = 64 << 10;

/// Offsets and lengths in direct I/O must be multiples of this.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Alignment(u64);

impl Alignment {
    /// The least that we use, since file systems are slow to write part of a block.
    pub(crate) const PAGE: Self = Self(Buffer::ALIGNMENT as u64);

    /// `None` if `file` takes no direct I/O from our buffers. This does not touch the disk.
    pub(crate) fn of(file: &File) -> Option<Self> {
        let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
        match statx(file, c"", flags, StatxFlags::DIOALIGN) {
            Ok(found) if found.stx_mask & StatxFlags::DIOALIGN.bits() != 0 => {
                Self::from_reported(found.stx_dio_offset_align, found.stx_dio_mem_align)
            }
            // File systems that don't say, such as btrfs, use their cache for what is not aligned.
            _ => Some(Self::PAGE),
        }
    }

    fn from_reported(offset_bytes: u32, memory_bytes: u32) -> Option<Self> {
        let is_usable = offset_bytes.is_power_of_two()
            && offset_bytes <= MAX_ALIGNMENT_BYTES
            && memory_bytes as usize <= Buffer::ALIGNMENT;
        is_usable.then(|| Self(u64::from(offset_bytes).max(Self::PAGE.0)))
    }

    pub(crate) fn round_down(self, bytes: u64) -> u64 {
        bytes - bytes % self.0
    }

    pub(crate) fn round_up(self, bytes: u64) -> u64 {
        bytes.next_multiple_of(self.0)
    }

    /// How many of the first `bytes` can be written by direct I/O from where they lie.
    pub(crate) fn direct_bytes(self, bytes: &[u8]) -> usize {
        let is_aligned = bytes.as_ptr().addr().is_multiple_of(Buffer::ALIGNMENT);
        if is_aligned { self.round_down(bytes.len() as u64) as usize } else { 0 }
    }

    pub(crate) fn divides(self, bytes: usize) -> bool {
        (bytes as u64).is_multiple_of(self.0)
    }
}

/// Switches `file` to direct I/O. `None` if it has none, and stays with the page cache.
pub(crate) fn enable(file: &File) -> Option<Alignment> {
    let alignment = Alignment::of(file)?;
    let flags = fcntl_getfl(file).ok()?;
    fcntl_setfl(file, flags | OFlags::DIRECT).ok().map(|()| alignment)
}

/// For a file that was opened with no other status flag.
pub(crate) fn disable(file: &File) -> io::Result<()> {
    Ok(fcntl_setfl(file, OFlags::empty())?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_alignment_is_the_sector_but_at_least_a_page() {
        let bytes = |sector| Alignment::from_reported(sector, 512).map(|it| it.0);
        assert_eq!(bytes(512), Some(4096));
        assert_eq!(bytes(16 << 10), Some(16 << 10));
        assert_eq!(bytes(64 << 10), Some(64 << 10));
    }

    #[test]
    fn what_our_buffers_cannot_meet_goes_through_the_cache() {
        assert_eq!(Alignment::from_reported(0, 0), None);
        assert_eq!(Alignment::from_reported(1 << 20, 512), None);
        assert_eq!(Alignment::from_reported(16 << 10, 16 << 10), None);
    }
}
