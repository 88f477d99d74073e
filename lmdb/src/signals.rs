//! The handler of the signals that a mapped file, or LMDB itself, can raise.
//!
//! | Where | What happens |
//! |---|---|
//! | A page of a file can't be read | Zeros stand in for it, and the file counts as damaged |
//! | A table of readers can't be written, as after XFS has shut down | A copy in memory stands in for it: it holds nothing that must last |
//! | Anything else inside LMDB | The thread waits for the `watchdog` |
//! | Anywhere else | The signal goes to whoever had it before |
#![allow(unsafe_code)]

use std::os::unix::ffi::OsStrExt;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;
use std::{mem, ptr, thread};

use libc::{c_int, c_void};

use crate::registry::OpenFile;
use crate::watchdog;

const SIGNALS: [c_int; 5] =
    [libc::SIGBUS, libc::SIGSEGV, libc::SIGABRT, libc::SIGFPE, libc::SIGILL];
/// The watchdog may need a lock that the crashed thread holds.
const WATCHDOG_PATIENCE: Duration = Duration::from_secs(10);
const PRIVATE_MEMORY: c_int = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;

static FORMER_ACTIONS: OnceLock<[libc::sigaction; SIGNALS.len()]> = OnceLock::new();
/// Two threads may fault on one page, and the second must not undo the first one's write.
static IS_REPLACING: AtomicBool = AtomicBool::new(false);

pub(crate) fn install_handler() {
    // SAFETY: all zeros is a valid `sigaction`, and the handler takes what `SA_SIGINFO` passes.
    let install = |signal| unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        action.sa_sigaction = handle as *const () as usize;
        action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK;
        let mut former = mem::zeroed();
        libc::sigaction(signal, &raw const action, &raw mut former);
        former
    };
    FORMER_ACTIONS.get_or_init(|| SIGNALS.map(install));
}

extern "C" fn handle(signal: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
    // SAFETY: the kernel passes a valid `info`, and `errno` is this thread's own.
    unsafe {
        let errno = *libc::__errno_location();
        let is_under_a_map = signal == libc::SIGBUS && (*info).si_code == libc::BUS_ADRERR;
        if !(is_under_a_map && replace_page((*info).si_addr())) {
            watchdog::current_file().inspect(|file| report_crash(file, signal));
            pass_on(signal, (*info).si_code);
        }
        *libc::__errno_location() = errno;
    }
}

/// # Safety
/// `address` has just raised SIGBUS.
unsafe fn replace_page(address: *mut c_void) -> bool {
    // SAFETY: the call refers to no memory.
    let bytes = unsafe { libc::getauxval(libc::AT_PAGESZ) } as usize;
    let page = address.map_addr(|address| address / bytes * bytes);
    if let Some(file) = OpenFile::mapped_at(address.addr()) {
        file.has_lost_page.store(true, SeqCst);
        let flags = PRIVATE_MEMORY | libc::MAP_FIXED;
        // SAFETY: the page is one of the file's, and whoever reads the zeros sees the flag afterwards.
        return unsafe { libc::mmap(page, bytes, libc::PROT_READ, flags, -1, 0) } == page;
    }
    while IS_REPLACING.swap(true, SeqCst) {
        std::hint::spin_loop();
    }
    // SAFETY: tables of readers are the only files that this program maps for writing.
    let is_replaced = unsafe { make_writable(page, bytes) };
    IS_REPLACING.store(false, SeqCst);
    watchdog::current_file().inspect(|file| file.has_lost_readers.store(is_replaced, SeqCst));
    is_replaced
}

/// # Safety
/// `page` lies in a map whose content, if it can be written, need not reach its file.
unsafe fn make_writable(page: *mut c_void, bytes: usize) -> bool {
    // SAFETY: the advice changes no content, and tells whether the copy may read the page. Nobody
    // can change the page meanwhile, since any write to it faults.
    unsafe {
        if libc::madvise(page, bytes, libc::MADV_POPULATE_WRITE) == 0 {
            return true;
        }
        // A read-only map gives EINVAL.
        if *libc::__errno_location() != libc::EFAULT
            || libc::madvise(page, bytes, libc::MADV_POPULATE_READ) != 0
        {
            return false;
        }
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let copy = libc::mmap(ptr::null_mut(), bytes, access, PRIVATE_MEMORY, -1, 0);
        if copy == libc::MAP_FAILED {
            return false;
        }
        ptr::copy_nonoverlapping(page.cast::<u8>(), copy.cast(), bytes);
        libc::mremap(copy, bytes, bytes, libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED, page) == page
    }
}

/// Allocates nothing and waits for no lock.
fn report_crash(file: &OpenFile, signal: c_int) {
    file.fatal_signal.store(signal, SeqCst);
    if watchdog::is_watching() {
        thread::sleep(WATCHDOG_PATIENCE);
    }
    let path = file.path.try_lock();
    let Some(Some(path)) = path.as_deref() else { return };
    for part in [b"LMDB has crashed in ", path.as_os_str().as_bytes(), b"; check its device\n"] {
        // SAFETY: the call reads only `part`.
        unsafe { libc::write(libc::STDERR_FILENO, part.as_ptr().cast(), part.len()) };
    }
}

/// A fault is raised again when the handler returns. A signal that was sent has to be sent again.
fn pass_on(signal: c_int, code: c_int) {
    let at = SIGNALS.iter().position(|&handled| handled == signal);
    let former = FORMER_ACTIONS.get().zip(at).map(|(actions, at)| &actions[at]);
    // SAFETY: the action is one that the kernel gave, or the default.
    unsafe {
        match former.filter(|_| code > 0) {
            Some(former) => _ = libc::sigaction(signal, former, ptr::null_mut()),
            None => {
                libc::signal(signal, libc::SIG_DFL);
                libc::raise(signal);
            }
        }
    }
}
