//! What the kernel's scheduler is told about our threads. None of it needs a privilege.

#![allow(unsafe_code)]

use std::cell::Cell;

/// The shortest time slice that Linux grants.
const CORE_SLICE_NANOS: u64 = 100_000;
/// A thread that yields may forfeit the rest of its slice. With the usual milliseconds, a job that
/// gives way after each item would starve on a busy CPU.
const WORKER_SLICE_NANOS: u64 = 200_000;
/// Leaves the length to the kernel.
const DEFAULT_SLICE_NANOS: u64 = 0;

thread_local! {
    static IS_LOWERED: Cell<bool> = const { Cell::new(false) };
}

/// Lets a core that wakes take its CPU from a thread with a longer time slice, such as one that
/// writes back a sync. Its share stays the same. Linux before 6.12 ignores this.
pub(crate) fn wake_promptly() {
    set_policy(libc::SCHED_OTHER, CORE_SLICE_NANOS, 0);
}

/// Keeps this thread's wake-up from preempting a core that shares its CPU, so that the core
/// queues a whole round of jobs first.
pub(crate) fn defer_to_cores() {
    set_policy(libc::SCHED_BATCH, WORKER_SLICE_NANOS, 0);
}

/// As [`defer_to_cores`], but `added_niceness` also cuts the thread's share of a busy CPU. That
/// can't be undone, and threads that this one starts inherit it.
pub(crate) fn lower(added_niceness: i32) {
    set_policy(libc::SCHED_BATCH, WORKER_SLICE_NANOS, added_niceness);
    IS_LOWERED.set(true);
}

pub(crate) fn is_lowered() -> bool {
    IS_LOWERED.get()
}

/// Resets a new thread's time slice. With a negative niceness it has inherited its parent's.
pub(crate) fn take_default_slice() {
    if own_niceness() < 0 {
        set_policy(own_policy(), DEFAULT_SLICE_NANOS, 0);
    }
}

fn own_niceness() -> i32 {
    rustix::process::getpriority_process(None).unwrap_or(0)
}

fn own_policy() -> libc::c_int {
    // SAFETY: the call takes no pointer.
    unsafe { libc::sched_getscheduler(0) & !libc::SCHED_RESET_ON_FORK }
}

/// `added_niceness` is added to the thread's. Failure is harmless.
fn set_policy(policy: libc::c_int, slice_nanos: u64, added_niceness: i32) {
    if ![libc::SCHED_OTHER, libc::SCHED_BATCH].contains(&own_policy()) {
        // Whoever started the process has chosen its policy.
        return;
    }
    let niceness = own_niceness() + added_niceness;
    // The flag gives the default slice to the threads that this one starts. It would also take a
    // negative niceness from them, which they have no privilege to get back.
    let flags = if niceness < 0 { 0 } else { libc::SCHED_FLAG_RESET_ON_FORK };
    let attributes = libc::sched_attr {
        size: size_of::<libc::sched_attr>() as u32,
        sched_policy: policy as u32,
        sched_flags: flags as u64,
        sched_nice: niceness,
        sched_priority: 0,
        sched_runtime: slice_nanos,
        sched_deadline: 0,
        sched_period: 0,
    };
    // SAFETY: the call only reads `attributes`, whose size is given in it.
    unsafe { libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0) };
}
