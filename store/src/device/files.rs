//! Opening and allocating files, with fallbacks for what the kernel may refuse.

use std::fs::File;
use std::ops::Range;

use rustix::fs::OFlags;
use rustix::io::Errno;
use spinetail_runtime::disk;

/// Calls `open` with `O_NOATIME`, or without it if the file belongs to another user.
pub(crate) fn open_for_reading<T>(open: impl Fn(OFlags) -> Result<T, Errno>) -> Result<T, Errno> {
    let flags = OFlags::RDONLY | OFlags::CLOEXEC;
    open(flags | OFlags::NOATIME)
        .or_else(|error| if error == Errno::PERM { open(flags) } else { Err(error) })
}

/// Does nothing on a file system that has no `fallocate`. This blocks.
pub(crate) fn allocate_if_supported(file: &File, range: Range<u64>) -> Result<(), Errno> {
    match disk::allocate(file, range) {
        Err(Errno::OPNOTSUPP) => Ok(()),
        allocated => allocated,
    }
}
