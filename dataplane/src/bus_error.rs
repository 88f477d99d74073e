//! Outlives a write to a mapped file on a device that has died.
//!
//! Every LMDB transaction writes to a table of readers in such a file. Once XFS has shut down, that
//! is a SIGBUS, which would end the service of all other devices. The table holds nothing that
//! must last, so its page is replaced with a copy in memory. A page that can't be read is still fatal.
#![allow(unsafe_code)]

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::{io, mem, ptr};

use libc::{c_int, c_void};

/// Two threads may fault on one page, and the second must not undo the first one's write.
static IS_MENDING: AtomicBool = AtomicBool::new(false);

pub(crate) fn install_handler() -> io::Result<()> {
    // SAFETY: all zeros is a valid `sigaction`, and the handler takes what `SA_SIGINFO` passes.
    let status = unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        action.sa_sigaction = handle as *const () as usize;
        action.sa_flags = libc::SA_SIGINFO;
        libc::sigaction(libc::SIGBUS, &action, ptr::null_mut())
    };
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

extern "C" fn handle(signal: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
    while IS_MENDING.swap(true, SeqCst) {
        std::hint::spin_loop();
    }
    // SAFETY: the kernel passes a valid `info`. Only system calls are made, and `errno` is restored.
    unsafe {
        let errno = *libc::__errno_location();
        if (*info).si_code != libc::BUS_ADRERR || !make_writable((*info).si_addr()) {
            libc::signal(signal, libc::SIG_DFL);
            libc::raise(signal);
        }
        *libc::__errno_location() = errno;
    }
    IS_MENDING.store(false, SeqCst);
}

/// # Safety
/// `address` lies in a map whose content, if it can be written, need not reach its file.
unsafe fn make_writable(address: *mut c_void) -> bool {
    // SAFETY: the advice changes no content, and tells whether the copy may read the page. Nobody
    // can change the page meanwhile, since any write to it faults.
    unsafe {
        let bytes = libc::getauxval(libc::AT_PAGESZ) as usize;
        let page = address.map_addr(|address| address / bytes * bytes);
        if libc::madvise(page, bytes, libc::MADV_POPULATE_WRITE) == 0 {
            return true;
        }
        // A read-only map gives EINVAL.
        if *libc::__errno_location() != libc::EFAULT
            || libc::madvise(page, bytes, libc::MADV_POPULATE_READ) != 0
        {
            return false;
        }
        let (access, kind) =
            (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
        let copy = libc::mmap(ptr::null_mut(), bytes, access, kind, -1, 0);
        if copy == libc::MAP_FAILED {
            return false;
        }
        ptr::copy_nonoverlapping(page.cast::<u8>(), copy.cast(), bytes);
        libc::mremap(copy, bytes, bytes, libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED, page) == page
    }
}
