//! Gives each core a number, by which it finds its own part of a shared structure.

use std::cell::Cell;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::host;

static CPU_COUNT: LazyLock<usize> = LazyLock::new(|| host::allowed_cpus().len().max(1));

thread_local! {
    static OWN: Cell<usize> = const { Cell::new(0) };
}

pub(crate) fn count() -> usize {
    1 + *CPU_COUNT
}

/// Threads that are not cores share slot 0. Cores share slots only if they outnumber the CPUs.
pub(crate) fn own() -> usize {
    OWN.get()
}

/// Call this on a thread that becomes a core.
pub(crate) fn assign() {
    static CORES_STARTED: AtomicUsize = AtomicUsize::new(0);
    if OWN.get() == 0 {
        OWN.set(1 + CORES_STARTED.fetch_add(1, Relaxed) % *CPU_COUNT);
    }
}
