//! How other threads wake a core's tasks: a queue of their keys, and an eventfd to end its sleep.

use std::cell::RefCell;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use crossbeam_queue::SegQueue;
use rustix::event::{EventfdFlags, eventfd};

thread_local! {
    static HELD_RINGS: RefCell<Option<Vec<Arc<Inbox>>>> = const { RefCell::new(None) };
}

pub(crate) struct Inbox {
    keys: SegQueue<usize>,
    asleep: AtomicBool,
    doorbell: Arc<OwnedFd>,
}

impl Inbox {
    pub(crate) fn new() -> io::Result<Arc<Self>> {
        let doorbell = Arc::new(eventfd(0, EventfdFlags::CLOEXEC)?);
        Ok(Arc::new(Self { keys: SegQueue::new(), asleep: AtomicBool::new(false), doorbell }))
    }

    pub(crate) fn doorbell(&self) -> Arc<OwnedFd> {
        self.doorbell.clone()
    }

    /// False if a key came first. After true, the next key rings the doorbell.
    pub(crate) fn fall_asleep(&self) -> bool {
        self.asleep.store(true, SeqCst);
        self.keys.is_empty()
    }

    /// The keys that have come. Until the core next falls asleep, none rings the doorbell.
    pub(crate) fn wake_up(&self) -> impl Iterator<Item = usize> {
        self.asleep.store(false, SeqCst);
        std::iter::from_fn(|| self.keys.pop())
    }

    pub(crate) fn post(self: &Arc<Self>, key: usize) {
        self.keys.push(key);
        let held = HELD_RINGS.try_with(|held| {
            let mut held = held.borrow_mut();
            let held = held.as_mut()?;
            held.extend((!held.iter().any(|it| Arc::ptr_eq(it, self))).then(|| self.clone()));
            Some(())
        });
        if held.ok().flatten().is_none() {
            self.ring();
        }
    }

    fn ring(&self) {
        if self.asleep.swap(false, SeqCst) {
            // Only a full counter can fail this, and then the core is about to wake.
            let _ = rustix::io::write(&self.doorbell, &1u64.to_ne_bytes());
        }
    }
}

/// Lets `wake_many` wake any number of tasks before their cores are roused, once each.
pub fn batch_wakes(wake_many: impl FnOnce()) {
    let outer = HELD_RINGS.replace(Some(Vec::new()));
    wake_many();
    HELD_RINGS.replace(outer).into_iter().flatten().for_each(|inbox| inbox.ring());
}
