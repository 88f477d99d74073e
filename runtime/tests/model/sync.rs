//! Stands in for the library's module of this name, with primitives that shuttle schedules.

use std::collections::VecDeque;
use std::ops::{Deref, DerefMut};
use std::os::fd::OwnedFd;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

pub(crate) use shuttle::sync::atomic::AtomicBool;

macro_rules! shuttle_thread_local {
    (static $name:ident: $type:ty = const { $value:expr };) => {
        shuttle::thread_local!(static $name: $type = $value);
    };
}
pub(crate) use shuttle_thread_local as thread_local;

#[derive(Default)]
pub(crate) struct Mutex<T>(shuttle::sync::Mutex<T>);

pub(crate) struct MutexGuard<'a, T> {
    mutex: &'a Mutex<T>,
    held: Option<shuttle::sync::MutexGuard<'a, T>>,
}

impl<T> Mutex<T> {
    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
        MutexGuard { mutex: self, held: Some(self.0.lock().unwrap()) }
    }
}

impl<T> MutexGuard<'_, T> {
    pub(crate) fn unlocked(guard: &mut Self, act: impl FnOnce()) {
        guard.held = None;
        act();
        *guard = guard.mutex.lock();
    }
}

impl<T> Deref for MutexGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.held.as_ref().unwrap()
    }
}

impl<T> DerefMut for MutexGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        self.held.as_mut().unwrap()
    }
}

/// What a sleeping thread may wait for.
#[derive(Default)]
struct Events {
    are_timeouts_over: bool,
    is_eventfd_set: bool,
}

shuttle::lazy_static! {
    static ref EVENTS: shuttle::sync::Mutex<Events> = Default::default();
    static ref EVENTS_CHANGED: shuttle::sync::Condvar = Default::default();
}

fn announce(change: impl FnOnce(&mut Events)) {
    change(&mut EVENTS.lock().unwrap());
    EVENTS_CHANGED.notify_all();
}

fn sleep_until(mut has_happened: impl FnMut(&mut Events) -> bool) {
    drop(EVENTS_CHANGED.wait_while(EVENTS.lock().unwrap(), |events| !has_happened(events)));
}

/// Until this is called no wait times out, and from then on every wait does.
pub(crate) fn end_timeouts() {
    announce(|events| events.are_timeouts_over = true);
}

/// For one waiter.
pub(crate) struct Condvar {
    /// It changes only under the lock of [`EVENTS`].
    is_notified: std::sync::atomic::AtomicBool,
}

impl Condvar {
    pub(crate) fn new() -> Self {
        Self { is_notified: false.into() }
    }

    pub(crate) fn notify_one(&self) {
        announce(|_| self.is_notified.store(true, SeqCst));
    }

    pub(crate) fn wait_for<T>(&self, guard: &mut MutexGuard<'_, T>, _: Duration) {
        MutexGuard::unlocked(guard, || {
            sleep_until(|events| self.is_notified.swap(false, SeqCst) || events.are_timeouts_over);
        });
    }
}

/// All eventfds are one here.
pub(crate) fn write_eventfd(_: &OwnedFd, bytes: &[u8]) -> usize {
    announce(|events| events.is_eventfd_set = true);
    bytes.len()
}

pub(crate) fn read_eventfd() {
    sleep_until(|events| std::mem::take(&mut events.is_eventfd_set));
}

pub(crate) struct SegQueue<T>(Mutex<VecDeque<T>>);

impl<T> SegQueue<T> {
    pub(crate) fn new() -> Self {
        Self(Mutex::default())
    }

    pub(crate) fn push(&self, item: T) {
        self.0.lock().push_back(item);
    }

    pub(crate) fn pop(&self) -> Option<T> {
        self.0.lock().pop_front()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.lock().is_empty()
    }
}
