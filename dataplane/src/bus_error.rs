//! Outlives a write to a mapped file on a device that has died.
//!
//! Every LMDB transaction writes to a table of readers in such a file. Once XFS has shut down, that
//! is a SIGBUS, which would end the service of all other devices. The table holds nothing that
//! must last, so its page is replaced with a copy in memory. A page that can't be read is still fatal.
//!
//! Either way the log names the file. A handler can't log, so it has a thread do that and waits.
#![allow(unsafe_code)]

use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;
use std::{fs, mem, ptr};

use libc::{c_int, c_void};

use crate::logging;

/// Bounds the handler's wait, since the thread that faulted may hold what the reporter needs.
const REPORT_PATIENCE: Duration = Duration::from_secs(2);
/// Added to a page's address if it can't be read.
const LOST: usize = 1;

/// Two threads may fault on one page, and the second must not undo the first one's write.
static IS_MENDING: AtomicBool = AtomicBool::new(false);
/// Takes a page's address, and answers once that is logged.
static REPORTER: OnceLock<UnixStream> = OnceLock::new();

pub(crate) fn install_handler() -> io::Result<()> {
    let (handlers_end, reporters_end) = UnixStream::pair()?;
    handlers_end.set_read_timeout(Some(REPORT_PATIENCE))?;
    handlers_end.set_write_timeout(Some(REPORT_PATIENCE))?;
    spinetail_runtime::spawn_thread("bus-errors", move || log_reports(reporters_end))?;
    REPORTER.get_or_init(|| handlers_end);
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
        let is_lost = *libc::__errno_location() != libc::EFAULT
            || libc::madvise(page, bytes, libc::MADV_POPULATE_READ) != 0;
        // Once the page is replaced, the kernel no longer knows its file.
        report(page.addr() | if is_lost { LOST } else { 0 });
        if is_lost {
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

/// Makes only system calls, so a handler may call it.
fn report(message: usize) {
    if let Some(mut reporter) = REPORTER.get() {
        let _ = reporter.write_all(&message.to_ne_bytes()).and_then(|()| reporter.read(&mut [0]));
    }
}

fn log_reports(mut handler: UnixStream) -> io::Result<()> {
    loop {
        let mut bytes = [0; size_of::<usize>()];
        handler.read_exact(&mut bytes)?;
        let message = usize::from_ne_bytes(bytes);
        tracing::error!("{}", describe(message));
        if message & LOST != 0 {
            logging::flush();
        }
        handler.write_all(&[0])?;
    }
}

fn describe(message: usize) -> String {
    let file = mapped_file(message).map_or("a mapped file".into(), |path| format!("{path:?}"));
    if message & LOST == 0 {
        format!(
            "SIGBUS: {file} can't be written, so its device has failed. The others serve on; \
             check `dmesg`, then `spinetail release` it"
        )
    } else {
        format!(
            "SIGBUS: {file} can't be read, which ends the node; check `dmesg`, unmount that \
             device, and start the node"
        )
    }
}

fn mapped_file(address: usize) -> Option<String> {
    let maps = fs::read("/proc/self/maps").ok()?;
    String::from_utf8_lossy(&maps).lines().find_map(|line| {
        let (start, end) = line.split_once(' ')?.0.split_once('-')?;
        let hex = |digits| usize::from_str_radix(digits, 16).ok();
        let path = &line[line.find('/')?..];
        (hex(start)?..hex(end)?).contains(&address).then(|| path.to_owned())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_report_names_the_mapped_file_and_what_becomes_of_the_node() {
        let program = format!("{:?}", std::env::current_exe().unwrap());
        let page = (describe as *const ()).addr() & !LOST;
        assert!(describe(page).contains(&format!("{program} can't be written")));
        assert!(describe(page | LOST).contains(&format!("{program} can't be read")));
        assert!(describe(LOST).contains("a mapped file can't be read"));
    }
}
