//! Lines that wait to be written.
//!
//! Each core that logs requests has a buffer of its own, and all other threads share one. The log's
//! thread takes a whole buffer at a time, so a line writes no memory that another core writes.

use std::cell::Cell;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread::Thread;

use parking_lot::Mutex;

/// The buffers divide this equally. Lines that find their buffer full are dropped, and counted.
const MAX_WAITING_BYTES: usize = 16 << 20;
/// However many cores there are, each has room for what it can log between two batches.
const MIN_BYTES_PER_BUFFER: usize = 1 << 20;
/// A buffer that has grown past this in a burst is given back.
const MAX_KEPT_BYTES: usize = 1 << 20;

static SHARED: Buffer = Buffer::new();
static OF_CORES: Mutex<Vec<&Buffer>> = Mutex::new(Vec::new());
static MAX_BYTES_PER_BUFFER: AtomicUsize = AtomicUsize::new(MAX_WAITING_BYTES);
/// Set while lines have left their buffer but may not be written yet.
static IS_DRAINING: AtomicBool = AtomicBool::new(false);
static DRAINING_THREAD: OnceLock<Thread> = OnceLock::new();

thread_local! {
    static OWN: Cell<Option<&'static Buffer>> = const { Cell::new(None) };
}

/// Aligned so that no two cores write to one cache line.
#[repr(align(128))]
struct Buffer(Mutex<Waiting>);

struct Waiting {
    text: String,
    dropped_lines: u64,
}

impl Buffer {
    const fn new() -> Self {
        Self(Mutex::new(Waiting { text: String::new(), dropped_lines: 0 }))
    }
}

fn all() -> Vec<&'static Buffer> {
    [&[&SHARED], &OF_CORES.lock()[..]].concat()
}

/// Gives this thread a buffer, which lasts as long as the process, unless it has one.
pub(super) fn use_own() {
    if OWN.get().is_none() {
        let buffer = &*Box::leak(Box::new(Buffer::new()));
        let mut of_cores = OF_CORES.lock();
        of_cores.push(buffer);
        let share = MAX_WAITING_BYTES / (of_cores.len() + 1);
        MAX_BYTES_PER_BUFFER.store(share.max(MIN_BYTES_PER_BUFFER), Relaxed);
        OWN.set(Some(buffer));
    }
}

/// Has `write_line` append a line to this thread's buffer, if there is room. It must not log.
pub(super) fn push(write_line: impl FnOnce(&mut String)) {
    let mut waiting = OWN.get().unwrap_or(&SHARED).0.lock();
    if waiting.text.len() >= MAX_BYTES_PER_BUFFER.load(Relaxed) {
        waiting.dropped_lines += 1;
        return;
    }
    let is_first = waiting.text.is_empty();
    write_line(&mut waiting.text);
    drop(waiting);
    if is_first && let Some(thread) = DRAINING_THREAD.get() {
        thread.unpark();
    }
}

/// Passes each buffer's lines to `write`. The calling thread, which must always be the same one, is
/// unparked once there are more. It keeps `spare` to exchange for the buffers' text. Returns how
/// many bytes there were.
pub(super) fn drain(spare: &mut String, mut write: impl FnMut(&str)) -> usize {
    let mut bytes = 0;
    DRAINING_THREAD.get_or_init(std::thread::current);
    IS_DRAINING.store(true, SeqCst);
    for buffer in all() {
        let mut waiting = buffer.0.lock();
        if waiting.text.is_empty() {
            continue;
        }
        std::mem::swap(&mut waiting.text, spare);
        drop(waiting);
        write(spare);
        bytes += spare.len();
        spare.clear();
        spare.shrink_to(MAX_KEPT_BYTES);
    }
    IS_DRAINING.store(false, SeqCst);
    bytes
}

pub(super) fn are_drained() -> bool {
    all().iter().all(|buffer| buffer.0.lock().text.is_empty()) && !IS_DRAINING.load(SeqCst)
}

/// Since the start.
pub(crate) fn dropped_lines() -> u64 {
    all().iter().map(|buffer| buffer.0.lock().dropped_lines).sum()
}
