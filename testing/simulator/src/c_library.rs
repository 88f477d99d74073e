//! Replaces the C library's clock, randomness, writes and syncs.
//!
//! The linker prefers these definitions, so they catch Rust's standard library and LMDB alike, and
//! a sync counts only if it is really called. Other threads' calls go straight to the kernel.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::ffi::{c_char, c_int, c_uint, c_void};
use std::os::fd::BorrowedFd;
use std::slice;

use libc::{clockid_t, iovec, mode_t, off_t, syscall, timespec};
use rustix::fs::FileType;
use rustix::io::Errno;

use crate::disk::Sync;
use crate::{Process, clock, random};

/// So that a program can subtract from the monotonic clock at once.
const UPTIME_SECS: u64 = 1 << 24;
const DIRECTORY_BYTES: u64 = 4096;

thread_local! {
    static IS_SIMULATED: Cell<bool> = const { Cell::new(false) };
}

pub(crate) fn with_fakes<T>(body: impl FnOnce() -> T) -> T {
    struct Reset;
    impl Drop for Reset {
        fn drop(&mut self) {
            IS_SIMULATED.set(false);
        }
    }
    let _reset = Reset;
    IS_SIMULATED.set(true);
    body()
}

fn process() -> Option<Process> {
    IS_SIMULATED.get().then(Process::current)?
}

/// `None` unless a simulated process has passed a file or a directory, which is then on its disk.
fn on_disk<'a>(fd: c_int) -> Option<(Process, BorrowedFd<'a>)> {
    let process = process().filter(|_| fd > libc::STDERR_FILENO)?;
    // SAFETY: the caller of the C function keeps the descriptor open during the call.
    let file = unsafe { BorrowedFd::borrow_raw(fd) };
    let kind = FileType::from_raw_mode(rustix::fs::fstat(file).ok()?.st_mode);
    (kind.is_file() || kind.is_dir()).then_some((process, file))
}

fn c_result(outcome: Result<usize, Errno>) -> isize {
    outcome.map_or_else(
        |error| {
            // SAFETY: the location is this thread's own.
            unsafe { *libc::__errno_location() = error.raw_os_error() };
            -1
        },
        |count| count as isize,
    )
}

#[unsafe(no_mangle)]
unsafe extern "C" fn clock_gettime(id: clockid_t, out: *mut timespec) -> c_int {
    let time = match id {
        libc::CLOCK_REALTIME if IS_SIMULATED.get() => clock::time_of_day(),
        libc::CLOCK_MONOTONIC if IS_SIMULATED.get() => {
            clock::elapsed() + std::time::Duration::from_secs(UPTIME_SECS)
        }
        // SAFETY: the arguments are the caller's, as for the function that this replaces.
        _ => return unsafe { syscall(libc::SYS_clock_gettime, id, out) } as c_int,
    };
    // SAFETY: the caller passes a place for the time.
    unsafe {
        out.write(timespec { tv_sec: time.as_secs() as _, tv_nsec: time.subsec_nanos() as _ })
    };
    0
}

/// This decides the order of every `HashMap`.
#[unsafe(no_mangle)]
unsafe extern "C" fn getrandom(out: *mut c_void, length: usize, flags: c_uint) -> isize {
    // SAFETY: the caller passes room for `length` bytes, which are cleared before they are lent.
    unsafe {
        if !IS_SIMULATED.get() || length == 0 {
            return syscall(libc::SYS_getrandom, out, length, flags) as isize;
        }
        out.cast::<u8>().write_bytes(0, length);
        random::fill(slice::from_raw_parts_mut(out.cast(), length));
    }
    length as isize
}

#[unsafe(no_mangle)]
unsafe extern "C" fn write(fd: c_int, bytes: *const c_void, length: usize) -> isize {
    // SAFETY: the caller passes `length` bytes.
    unsafe {
        match on_disk(fd).filter(|_| length > 0) {
            Some((process, file)) => {
                c_result(process.write(file, None, slice::from_raw_parts(bytes.cast(), length)))
            }
            None => syscall(libc::SYS_write, fd, bytes, length) as isize,
        }
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn writev(fd: c_int, vectors: *const iovec, count: c_int) -> isize {
    // SAFETY: the caller passes `count` vectors, each of which covers its own bytes.
    unsafe {
        let Some((process, file)) = on_disk(fd).filter(|_| count > 0) else {
            return syscall(libc::SYS_writev, fd, vectors, count) as isize;
        };
        let vectors = slice::from_raw_parts(vectors, count as usize).iter();
        let pieces: Vec<&[u8]> = vectors
            .filter(|vector| vector.iov_len > 0)
            .map(|vector| slice::from_raw_parts(vector.iov_base.cast(), vector.iov_len))
            .collect();
        c_result(process.write(file, None, &pieces.concat()))
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pwrite(fd: c_int, bytes: *const c_void, length: usize, at: off_t) -> isize {
    // SAFETY: the caller passes `length` bytes.
    unsafe {
        match on_disk(fd).filter(|_| length > 0) {
            Some((process, file)) => {
                let bytes = slice::from_raw_parts(bytes.cast(), length);
                c_result(process.write(file, Some(at as u64), bytes))
            }
            None => syscall(libc::SYS_pwrite64, fd, bytes, length, at) as isize,
        }
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pwrite64(fd: c_int, bytes: *const c_void, length: usize, at: off_t) -> isize {
    // SAFETY: the two functions take the same arguments.
    unsafe { pwrite(fd, bytes, length, at) }
}

#[unsafe(no_mangle)]
extern "C" fn fsync(fd: c_int) -> c_int {
    match on_disk(fd) {
        Some((process, file)) => c_result(process.sync(Sync::All(file)).map(|()| 0)) as c_int,
        // SAFETY: the call refers to no memory.
        None => (unsafe { syscall(libc::SYS_fsync, fd) }) as c_int,
    }
}

#[unsafe(no_mangle)]
extern "C" fn fdatasync(fd: c_int) -> c_int {
    match on_disk(fd) {
        Some((process, file)) => c_result(process.sync(Sync::Data(file)).map(|()| 0)) as c_int,
        // SAFETY: the call refers to no memory.
        None => (unsafe { syscall(libc::SYS_fdatasync, fd) }) as c_int,
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn mkdir(path: *const c_char, mode: mode_t) -> c_int {
    // SAFETY: the caller passes a C string.
    unsafe {
        if let Some(process) = process()
            && libc::access(path, libc::F_OK) != 0
            && let Err(full) = process.claim_space(DIRECTORY_BYTES)
        {
            return c_result(Err(full)) as c_int;
        }
        syscall(libc::SYS_mkdirat, libc::AT_FDCWD, path, mode) as c_int
    }
}
