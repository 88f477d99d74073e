//! How many connections and requests each core has open.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

static ALL_CORES: Mutex<Vec<Weak<CoreLoad>>> = Mutex::new(Vec::new());

/// Counts things that are under way. Any thread may read it, but only one may change it, so it
/// needs no atomic addition.
#[derive(Default)]
pub struct Gauge(AtomicUsize);

impl Gauge {
    pub fn get(&self) -> usize {
        self.0.load(Relaxed)
    }

    pub(crate) fn increment(&self) {
        self.0.store(self.get() + 1, Relaxed);
    }

    pub(crate) fn decrement(&self) {
        self.0.store(self.get() - 1, Relaxed);
    }

    /// Counts one more thing, until the guard is dropped.
    pub fn enter(&self) -> GaugeGuard<'_> {
        self.increment();
        GaugeGuard(self)
    }
}

pub struct GaugeGuard<'a>(&'a Gauge);

impl Drop for GaugeGuard<'_> {
    fn drop(&mut self) {
        self.0.decrement();
    }
}

/// One core's gauges. They are aligned so that no two cores write to one cache line.
#[derive(Default)]
#[repr(align(128))]
pub struct CoreLoad {
    pub connections: Gauge,
    /// Connections whose first request has yet to arrive.
    pub silent_connections: Gauge,
    pub requests: Gauge,
}

impl CoreLoad {
    /// Makes gauges that count in [`total`] until they are dropped.
    pub(crate) fn register() -> Arc<Self> {
        let load = Arc::default();
        ALL_CORES.lock().push(Arc::downgrade(&load));
        load
    }
}

pub(crate) struct NodeLoad {
    pub cores: usize,
    pub connections: usize,
    pub requests: usize,
}

pub(crate) fn total() -> NodeLoad {
    let cores: Vec<_> = ALL_CORES.lock().iter().filter_map(Weak::upgrade).collect();
    NodeLoad {
        cores: cores.len(),
        connections: cores.iter().map(|core| core.connections.get()).sum(),
        requests: cores.iter().map(|core| core.requests.get()).sum(),
    }
}
