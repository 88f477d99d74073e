//! What the kernel's scheduler is told about our threads. None of it needs a privilege.

#![allow(unsafe_code)]

/// The shortest that Linux grants.
const CORE_SLICE_NANOS: u64 = 100_000;

/// Lets a core that wakes take its CPU from a thread with a longer time slice, such as one that
/// writes back a sync. Its share stays the same. Linux before 6.12 ignores this.
pub(crate) fn wake_promptly() {
    set_policy(libc::SCHED_OTHER, CORE_SLICE_NANOS);
}

/// Keeps this thread's wake-up from preempting a core that shares its CPU, so that the core
/// queues a whole round of jobs first.
pub(crate) fn defer_to_cores() {
    set_policy(libc::SCHED_BATCH, 0);
}

/// A slice of zero is the default one. Failure is harmless.
fn set_policy(policy: libc::c_int, slice_nanos: u64) {
    let attributes = libc::sched_attr {
        size: size_of::<libc::sched_attr>() as u32,
        sched_policy: policy as u32,
        // Threads that this one starts get the default slice.
        sched_flags: libc::SCHED_FLAG_RESET_ON_FORK as u64,
        sched_nice: rustix::process::getpriority_process(None).unwrap_or(0),
        sched_priority: 0,
        sched_runtime: slice_nanos,
        sched_deadline: 0,
        sched_period: 0,
    };
    // SAFETY: the call only reads `attributes`, whose size is given in it.
    unsafe { libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0) };
}
