//! The last resort: noticing that LMDB has crashed or is looping, and in which file.
//!
//! That takes a page which goes bad after its verification, or one that a long run of deletions
//! reaches unforeseen. LMDB may have written anywhere in memory by then,
//! so no attempt is made to go on.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::path::PathBuf;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Weak};
use std::time::Duration;
use std::{fmt, io, thread};

use parking_lot::Mutex;

use crate::registry::{OpenFile, Registration};

const POLL_INTERVAL: Duration = Duration::from_millis(200);
/// The CPU time that makes one call an endless loop. The largest commit takes about a second.
const LOOP_LIMIT: Duration = Duration::from_secs(if cfg!(debug_assertions) { 5 } else { 20 });
const NO_FILE: usize = usize::MAX;

static IS_WATCHING: AtomicBool = AtomicBool::new(false);
static THREADS: Mutex<Vec<Watched>> = Mutex::new(Vec::new());

thread_local! {
    /// A copy of [`Calls::file`] that a signal handler may read.
    static CURRENT_FILE: Cell<usize> = const { Cell::new(NO_FILE) };
    static CALLS: Arc<Calls> = Watched::enrol_this_thread();
}

#[derive(Debug)]
pub struct Crash {
    pub path: PathBuf,
    /// `None` for an endless loop.
    pub signal: Option<i32>,
}

impl fmt::Display for Crash {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self.signal {
            Some(signal) => write!(out, "LMDB has crashed in {:?}, by signal {signal}", self.path),
            None => write!(out, "LMDB is in an endless loop in {:?}", self.path),
        }
    }
}

/// Starts a thread that calls `end_process` if LMDB crashes or loops. The thread that was in LMDB
/// stays where it is meanwhile. Without this, a crash names its file and ends the process.
pub fn watch(end_process: impl FnOnce(Crash) + Send + 'static) -> io::Result<()> {
    spinetail_runtime::spawn_thread("lmdb-watchdog", move || {
        loop {
            thread::sleep(POLL_INTERVAL);
            let crash = THREADS.lock().iter_mut().find_map(Watched::look);
            if let Some(crash) = crash {
                return end_process(crash);
            }
        }
    })?;
    IS_WATCHING.store(true, SeqCst);
    Ok(())
}

pub(crate) fn is_watching() -> bool {
    IS_WATCHING.load(SeqCst)
}

/// The file for which this thread is inside LMDB. Takes no lock.
pub(crate) fn current_file() -> Option<&'static OpenFile> {
    OpenFile::numbered(CURRENT_FILE.get())
}

/// Runs a `call` into LMDB.
#[inline]
pub(crate) fn watched<T>(file: &Registration, call: impl FnOnce() -> T) -> T {
    let note = |number| {
        CURRENT_FILE.set(number);
        // A thread that is ending may have lost its record.
        let _ = CALLS.try_with(|calls| {
            calls.file.store(number, Relaxed);
            calls.count.store(calls.count.load(Relaxed) + 1, Relaxed);
        });
    };
    note(file.number);
    let outcome = call();
    note(NO_FILE);
    outcome
}

/// Fails inside LMDB on cue, for the test of what that costs. With `SPINETAIL_LMDB_FAULTS` set, the
/// cues are values that end in `lmdb-segv`, `lmdb-abort` and `lmdb-loop`. Release builds have none.
#[cfg(debug_assertions)]
pub(crate) fn fail_on_cue(value: &[u8]) {
    use std::sync::LazyLock;
    static IS_ENABLED: LazyLock<bool> =
        LazyLock::new(|| std::env::var_os("SPINETAIL_LMDB_FAULTS").is_some());
    if *IS_ENABLED && value.ends_with(b"lmdb-segv") {
        // SAFETY: the call refers to no memory.
        unsafe { libc::raise(libc::SIGSEGV) };
    } else if *IS_ENABLED && value.ends_with(b"lmdb-abort") {
        std::process::abort();
    }
    while *IS_ENABLED && value.ends_with(b"lmdb-loop") {
        std::hint::spin_loop();
    }
}

#[cfg(not(debug_assertions))]
pub(crate) fn fail_on_cue(_: &[u8]) {}

/// Written only by its own thread.
#[repr(align(128))]
struct Calls {
    file: AtomicUsize,
    /// Changes as each call begins and ends.
    count: AtomicU64,
}

struct Watched {
    calls: Weak<Calls>,
    cpu_clock: libc::clockid_t,
    /// The call that it was last seen in, and its CPU time when that was first seen.
    seen: Option<(u64, Duration)>,
}

impl Watched {
    fn enrol_this_thread() -> Arc<Calls> {
        let calls = Arc::new(Calls { file: NO_FILE.into(), count: 0.into() });
        let mut cpu_clock = 0;
        // SAFETY: the thread is this one, and the call writes only to `cpu_clock`.
        unsafe { libc::pthread_getcpuclockid(libc::pthread_self(), &raw mut cpu_clock) };
        let mut threads = THREADS.lock();
        threads.retain(|thread| thread.calls.strong_count() > 0);
        threads.push(Self { calls: Arc::downgrade(&calls), cpu_clock, seen: None });
        calls
    }

    /// A call that waits for a disk takes no CPU time, and is left to the device's own timeout.
    fn look(&mut self) -> Option<Crash> {
        let calls = self.calls.upgrade()?;
        let file = OpenFile::numbered(calls.file.load(Relaxed))?;
        let count = calls.count.load(Relaxed);
        let cpu_time = self.cpu_time()?;
        let since = self.seen.filter(|&(seen, _)| seen == count).map_or(cpu_time, |(_, time)| time);
        self.seen = Some((count, since));
        let signal = Some(file.fatal_signal.load(SeqCst)).filter(|&signal| signal != 0);
        let has_crashed = signal.is_some() || cpu_time.saturating_sub(since) > LOOP_LIMIT;
        has_crashed.then(|| Crash { path: file.path.lock().clone().unwrap_or_default(), signal })
    }

    fn cpu_time(&self) -> Option<Duration> {
        let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
        // SAFETY: the call writes only to `time`, and fails if the thread has ended.
        let status = unsafe { libc::clock_gettime(self.cpu_clock, &raw mut time) };
        (status == 0).then(|| Duration::new(time.tv_sec as u64, time.tv_nsec as u32))
    }
}
