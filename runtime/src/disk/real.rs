//! The calls of [`crate::disk`], as the kernel serves them.

#![allow(unsafe_code)]

use std::cell::Cell;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use bytes::{Buf, Bytes};
use io_uring::opcode;
use io_uring::types::Fd;
use rustix::fs::{AtFlags, FallocateFlags, StatxFlags};
use rustix::io::Errno;

use crate::space::Space;
use crate::uring::Op;
use crate::{Buffer, clock};

thread_local! {
    /// The start of the last round in which a read missed the page cache.
    static LAST_MISS: Cell<Option<Instant>> = const { Cell::new(None) };
}

fn read_with(file: &File, offset: u64, buffer: &mut Buffer, flags: i32) -> io::Result<usize> {
    let room = buffer.spare();
    let vector = libc::iovec { iov_base: room.as_mut_ptr().cast(), iov_len: room.len() };
    // SAFETY: the vector covers spare capacity that we hold for the length of the call.
    let count = unsafe { libc::preadv2(file.as_raw_fd(), &vector, 1, offset as i64, flags) };
    let count = usize::try_from(count).map_err(|_| io::Error::last_os_error())?;
    // SAFETY: the kernel has written that many bytes.
    unsafe { buffer.advance(count) };
    Ok(count)
}

/// Fills `buffer` from `offset`, or with all that the file has there. For worker threads.
pub fn read_blocking(file: &File, offset: u64, mut buffer: Buffer) -> io::Result<Buffer> {
    while buffer.room() > 0 && read_with(file, offset + buffer.len() as u64, &mut buffer, 0)? > 0 {}
    Ok(buffer)
}

/// Fills `buffer` from `offset`, or with all that the file has there.
///
/// Data in the page cache is read at once, without waiting for the end of the round. But each such
/// attempt that misses the cache sends the device a request of its own. So after one miss, the
/// round's other reads go to the io_uring, which submits them together.
pub async fn read(file: &Arc<File>, offset: u64, mut buffer: Buffer) -> io::Result<Buffer> {
    let round = Some(clock::round_start());
    // On any failure the ring reads the same bytes, and reports a real error itself.
    if LAST_MISS.get() != round && read_with(file, offset, &mut buffer, libc::RWF_NOWAIT).is_err() {
        LAST_MISS.set(round);
    }
    while buffer.room() > 0 {
        let filled = buffer.len();
        buffer = read_once(file, offset + filled as u64, buffer).await?;
        if buffer.len() == filled {
            break;
        }
    }
    Ok(buffer)
}

/// One read into the room in `buffer`. This is the call for a file opened with `O_DIRECT`.
///
/// It is queued before the first poll, so a caller can have several under way.
pub fn read_once(
    file: &Arc<File>,
    offset: u64,
    mut buffer: Buffer,
) -> impl Future<Output = io::Result<Buffer>> + use<> {
    let room = buffer.spare();
    let entry =
        opcode::Read::new(Fd(file.as_raw_fd()), room.as_mut_ptr().cast(), room.len() as u32);
    // SAFETY: the operation keeps the file and the buffer, whose storage does not move with it.
    let read = unsafe { Op::start(entry.offset(offset).build(), (file.clone(), buffer), None) };
    async {
        let (count, (_, mut buffer)) = read.finish().await;
        // SAFETY: the kernel has written that many bytes.
        unsafe { buffer.advance(count?) };
        Ok(buffer)
    }
}

/// Writes all of `bytes` at `offset`.
///
/// It is queued before the first poll, so a caller can receive the next buffer meanwhile.
pub fn write(
    file: &Arc<File>,
    mut offset: u64,
    bytes: Bytes,
) -> impl Future<Output = io::Result<()>> + use<> {
    let start = |file: Arc<File>, offset, bytes: Bytes| {
        let entry = opcode::Write::new(Fd(file.as_raw_fd()), bytes.as_ptr(), bytes.len() as u32);
        // SAFETY: the operation keeps the file and the bytes, whose storage does not move.
        unsafe { Op::start(entry.offset(offset).build(), (file, bytes), None) }
    };
    let mut write = start(file.clone(), offset, bytes);
    async move {
        loop {
            let (count, (file, mut bytes)) = write.finish().await;
            match count? {
                count if count == bytes.len() => return Ok(()),
                0 => return Err(io::ErrorKind::WriteZero.into()),
                count => {
                    bytes.advance(count);
                    offset += count as u64;
                    write = start(file, offset, bytes);
                }
            }
        }
    }
}

/// The space of the file system that holds `path`. For worker threads.
pub fn space(path: &Path) -> io::Result<Space> {
    let stats = rustix::fs::statvfs(path)?;
    Ok(Space {
        free_bytes: stats.f_bavail.saturating_mul(stats.f_frsize),
        total_bytes: stats.f_blocks.saturating_mul(stats.f_frsize),
    })
}

/// Gives `file` blocks for `range`, and extends it that far. For worker threads.
pub fn allocate(file: &File, range: Range<u64>) -> Result<(), Errno> {
    rustix::fs::fallocate(file, FallocateFlags::empty(), range.start, range.end - range.start)
}

/// Checks that earlier syncs on the file system of `file`, such as LMDB's, really succeeded. For
/// worker threads.
///
/// XFS can report success for a sync whose journal entries it has just dropped in a shutdown. After
/// a shutdown even `statx` fails, which is what this looks for.
pub fn confirm_sync(file: &File) -> io::Result<()> {
    // If timestamps were asked for, the next write would have to update them.
    match rustix::fs::statx(file, c"", AtFlags::EMPTY_PATH, StatxFlags::INO) {
        Err(Errno::IO) => Err(Errno::IO.into()),
        _ => Ok(()),
    }
}

/// `fsync`, confirmed. For worker threads.
#[expect(clippy::disallowed_methods, reason = "this is the replacement")]
pub fn sync_all(file: &File) -> io::Result<()> {
    file.sync_all().and_then(|()| confirm_sync(file))
}

/// `fdatasync`, confirmed. For worker threads.
#[expect(clippy::disallowed_methods, reason = "this is the replacement")]
pub fn sync_data(file: &File) -> io::Result<()> {
    file.sync_data().and_then(|()| confirm_sync(file))
}

/// Syncs the file at `path`, or the names in the directory there. For worker threads.
pub fn sync_path(path: &Path) -> io::Result<()> {
    sync_all(&File::open(path)?)
}

/// Syncs all that is dirty on the file system of `file`. For worker threads.
pub fn sync_file_system(file: &File) -> io::Result<()> {
    rustix::fs::syncfs(file)?;
    // ext4 without a journal writes its last blocks after syncfs has flushed the drive's cache.
    sync_all(file)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_read_gives_what_was_written_and_stops_at_the_end() {
        let file = Arc::new(tempfile::tempfile().unwrap());
        crate::block_on(async {
            write(&file, 2, Bytes::from_static(b"abcdef")).await.unwrap();
            assert_eq!(&*read(&file, 1, Buffer::exactly(3)).await.unwrap(), b"\0ab");
            assert_eq!(&*read(&file, 5, Buffer::exactly(9)).await.unwrap(), b"def");
        });
        assert_eq!(&*read_blocking(&file, 6, Buffer::exactly(9)).unwrap(), b"ef");
    }
}
