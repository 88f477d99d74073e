//! The core's own io_uring.
//!
//! Tasks queue operations, and the core submits them together once a round. The kernel may use an
//! operation's memory until its last completion, even after a cancellation, so an operation that
//! is dropped early leaves that memory with the ring.
#![allow(unsafe_code)]

mod op;
pub(crate) mod socket;

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;
use std::task::Waker;
use std::time::{Duration, Instant};

use io_uring::types::{CancelBuilder, Fd, SubmitArgs, Timespec};
use io_uring::{IoUring, cqueue, opcode, squeue};
pub(crate) use op::Op;
use slab::Slab;

const SUBMISSION_ENTRIES: u32 = 512;
const COMPLETION_ENTRIES: u32 = 4096;
/// High enough that operations stuck on a dead device leave kernel workers for the other devices.
const KERNEL_WORKERS: u32 = 1024;
const ENTER_GETEVENTS: u32 = 1;
/// Marks operations whose completion nobody awaits.
const IGNORE_COMPLETION: u64 = u64::MAX;

/// Owns a detached operation's memory, and is called with each of its remaining results.
type DetachedHandler = Box<dyn FnMut(i32)>;

#[derive(Default)]
struct Slot {
    result: Option<i32>,
    /// A second result. Only a zero-copy send has one: the notice that its pages are free.
    notice: Option<i32>,
    finished: bool,
    waker: Option<Waker>,
    deadline: Option<Instant>,
    /// When it began, if it waits for the client of an accepted connection.
    awaits_client_since: Option<Instant>,
    detached: Option<DetachedHandler>,
}

struct CoreRing {
    uring: IoUring,
    slots: Slab<Slot>,
    /// Entries that the submission queue had no room for.
    backlog: VecDeque<squeue::Entry>,
}

thread_local! {
    static CORE_RING: RefCell<Option<CoreRing>> = const { RefCell::new(None) };
}

fn with<T>(act: impl FnOnce(&mut CoreRing) -> T) -> T {
    CORE_RING.with_borrow_mut(|ring| act(ring.as_mut().expect("this thread is not a core")))
}

/// Takes the ring down when dropped.
pub(crate) struct Installed;

pub(crate) fn install() -> io::Result<Installed> {
    assert!(CORE_RING.with_borrow(Option::is_none), "this thread is already a core");
    let uring = IoUring::builder()
        .setup_cqsize(COMPLETION_ENTRIES)
        .setup_single_issuer()
        .setup_defer_taskrun()
        .setup_taskrun_flag()
        .setup_submit_all()
        .build(SUBMISSION_ENTRIES)?;
    uring.submitter().register_iowq_max_workers(&mut [KERNEL_WORKERS; 2])?;
    CORE_RING.set(Some(CoreRing { uring, slots: Slab::new(), backlog: VecDeque::new() }));
    Ok(Installed)
}

impl Drop for Installed {
    fn drop(&mut self) {
        with(|ring| {
            ring.push(
                opcode::AsyncCancel2::new(CancelBuilder::any())
                    .build()
                    .user_data(IGNORE_COMPLETION),
            )
        });
        submit_and_reap(None);
        let deadline = Instant::now() + Duration::from_millis(500);
        while with(|ring| !ring.slots.is_empty()) && Instant::now() < deadline {
            submit_and_reap(Some(Duration::from_millis(10)));
        }
        // Whatever a stuck device still holds must outlive the ring.
        CORE_RING.take().into_iter().flat_map(|ring| ring.slots).for_each(std::mem::forget);
    }
}

impl CoreRing {
    /// Entries reach the kernel in the order of these calls.
    fn push(&mut self, entry: squeue::Entry) {
        // SAFETY: an entry refers to no memory, or to memory that `Op::start`'s caller vouches for.
        if !self.backlog.is_empty() || unsafe { self.uring.submission().push(&entry) }.is_err() {
            self.backlog.push_back(entry);
        }
    }

    fn cancel(&mut self, key: usize) {
        self.push(opcode::AsyncCancel::new(key as u64).build().user_data(IGNORE_COMPLETION));
    }

    fn enter(&mut self, sleep: Option<Duration>) {
        let queue = self.uring.submission();
        let queued = queue.len() as u32;
        let kernel_has_work = queue.taskrun() || queue.cq_overflow();
        drop(queue);
        let submitter = self.uring.submitter();
        let entered = match sleep.filter(|_| self.backlog.is_empty()) {
            Some(limit) => {
                submitter.submit_with_args(1, &SubmitArgs::new().timespec(&Timespec::from(limit)))
            }
            None if queued == 0 && !kernel_has_work => return,
            // SAFETY: no argument is passed, and `push` vouches for the entries.
            None => unsafe { submitter.enter::<libc::sigset_t>(queued, 0, ENTER_GETEVENTS, None) },
        };
        if let Err(error) = entered {
            let transient = [libc::ETIME, libc::EINTR, libc::EAGAIN, libc::EBUSY, libc::ENOMEM];
            assert!(transient.map(Some).contains(&error.raw_os_error()), "io_uring_enter: {error}");
        }
        let mut queue = self.uring.submission();
        // SAFETY: these entries came through `push`.
        while self.backlog.front().is_some_and(|entry| unsafe { queue.push(entry) }.is_ok()) {
            self.backlog.pop_front();
        }
    }

    /// Returns the detached operations that have finished. The caller drops them once the ring is
    /// no longer borrowed.
    fn reap(&mut self) -> Vec<Slot> {
        let mut finished_detached = Vec::new();
        for completion in
            self.uring.completion().filter(|completion| completion.user_data() != IGNORE_COMPLETION)
        {
            let key = completion.user_data() as usize;
            let slot = &mut self.slots[key];
            slot.finished = !cqueue::more(completion.flags());
            match (&mut slot.detached, slot.result) {
                (Some(detached), _) => detached(completion.result()),
                (None, None) => slot.result = Some(completion.result()),
                (None, Some(_)) => slot.notice = Some(completion.result()),
            }
            slot.waker.take().into_iter().for_each(Waker::wake);
            if slot.finished && slot.detached.is_some() {
                finished_detached.push(self.slots.remove(key));
            }
        }
        finished_detached
    }
}

/// Submits what is queued, sleeps up to `sleep` for a completion, and wakes the tasks concerned.
pub(crate) fn submit_and_reap(sleep: Option<Duration>) {
    drop(with(|ring| {
        ring.enter(sleep);
        ring.reap()
    }));
}

/// Cancels operations that have passed their deadline. One sweep is cheaper than a timer each.
pub(crate) fn cancel_overdue(now: Instant) {
    with(|ring| {
        let is_overdue =
            |slot: &Slot| !slot.finished && slot.deadline.is_some_and(|deadline| deadline <= now);
        let overdue: Vec<_> =
            ring.slots.iter().filter(|(_, slot)| is_overdue(slot)).map(|(key, _)| key).collect();
        overdue.into_iter().for_each(|key| ring.cancel(key));
    });
}

/// Times out the oldest quarter of the operations that have waited `min_silence` for a client.
/// Returns how many that is.
pub(crate) fn cancel_longest_silent(now: Instant, min_silence: Duration) -> usize {
    with(|ring| {
        let is_awaited = |slot: &Slot| !slot.finished && slot.waker.is_some();
        let mut silent: Vec<_> = (ring.slots.iter().filter(|(_, slot)| is_awaited(slot)))
            .filter_map(|(key, slot)| Some((slot.awaits_client_since?, key)))
            .filter(|&(since, _)| now - since >= min_silence)
            .collect();
        silent.sort_unstable();
        silent.truncate(silent.len().div_ceil(4));
        silent.iter().for_each(|&(_, key)| ring.cancel(key));
        silent.len()
    })
}

type WakeupResources = (Arc<OwnedFd>, Box<[u8; 8]>);

/// A read of an eventfd that is always in flight, so that other threads can end the core's sleep.
pub(crate) struct WakeupRead {
    eventfd: Arc<OwnedFd>,
    read: Option<Op<WakeupResources>>,
}

impl WakeupRead {
    pub(crate) fn new(eventfd: Arc<OwnedFd>) -> Self {
        Self { eventfd, read: None }
    }

    pub(crate) fn arm(&mut self) {
        if self.read.as_ref().is_none_or(Op::is_finished) {
            let mut count = Box::new([0; 8]);
            let entry =
                opcode::Read::new(Fd(self.eventfd.as_raw_fd()), count.as_mut_ptr(), 8).build();
            // SAFETY: the operation keeps the descriptor and the boxed buffer.
            self.read = Some(unsafe { Op::start(entry, (self.eventfd.clone(), count), None) });
        }
    }
}
