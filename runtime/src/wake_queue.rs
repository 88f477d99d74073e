//! How other threads wake a core's tasks: a queue of their keys, and an eventfd to end its sleep.

use std::cell::RefCell;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use rustix::event::{self, EventfdFlags};

use crate::sync::{AtomicBool, SegQueue, thread_local, write_eventfd};

thread_local! {
    static DEFERRED_SIGNALS: RefCell<Option<Vec<Arc<WakeQueue>>>> = const { RefCell::new(None) };
}

pub(crate) struct WakeQueue {
    keys: SegQueue<usize>,
    asleep: AtomicBool,
    eventfd: Arc<OwnedFd>,
}

impl WakeQueue {
    pub(crate) fn new() -> io::Result<Arc<Self>> {
        let eventfd = Arc::new(event::eventfd(0, EventfdFlags::CLOEXEC)?);
        Ok(Arc::new(Self { keys: SegQueue::new(), asleep: AtomicBool::new(false), eventfd }))
    }

    pub(crate) fn eventfd(&self) -> Arc<OwnedFd> {
        self.eventfd.clone()
    }

    /// Returns false if a key is already queued. Otherwise the next key signals the eventfd.
    pub(crate) fn prepare_to_sleep(&self) -> bool {
        self.asleep.store(true, SeqCst);
        self.keys.is_empty()
    }

    /// Takes the queued keys. New keys don't signal the eventfd until the core prepares to sleep
    /// again.
    pub(crate) fn drain(&self) -> impl Iterator<Item = usize> {
        self.asleep.store(false, SeqCst);
        std::iter::from_fn(|| self.keys.pop())
    }

    pub(crate) fn push(self: &Arc<Self>, key: usize) {
        self.keys.push(key);
        let deferred = DEFERRED_SIGNALS.try_with(|deferred| {
            let mut deferred = deferred.borrow_mut();
            let deferred = deferred.as_mut()?;
            deferred
                .extend((!deferred.iter().any(|it| Arc::ptr_eq(it, self))).then(|| self.clone()));
            Some(())
        });
        if deferred.ok().flatten().is_none() {
            self.signal();
        }
    }

    fn signal(&self) {
        if self.asleep.swap(false, SeqCst) {
            // This fails only if the eventfd's counter is full, and then the core is about to wake.
            let _ = write_eventfd(&self.eventfd, &1u64.to_ne_bytes());
        }
    }
}

/// Runs `wake_many`, which may wake any number of tasks, and then signals each of their cores once.
pub fn batch_wakes(wake_many: impl FnOnce()) {
    let outer = DEFERRED_SIGNALS.with(|it| it.replace(Some(Vec::new())));
    wake_many();
    DEFERRED_SIGNALS
        .with(|it| it.replace(outer))
        .into_iter()
        .flatten()
        .for_each(|wake_queue| wake_queue.signal());
}
