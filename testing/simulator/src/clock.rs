//! Simulated time. It jumps ahead whenever no task can run.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use crate::Process;

/// The time of day at the start. It is long past, so that the real times which the kernel puts on
/// files never look old, however long the run takes.
const START: Duration = Duration::from_secs(1_600_000_000);

type TimerKey = (Duration, u64);

thread_local! {
    static ELAPSED: Cell<Duration> = const { Cell::new(Duration::ZERO) };
    static TIMERS: RefCell<BTreeMap<TimerKey, Waker>> = const { RefCell::new(BTreeMap::new()) };
    static TIMERS_MADE: Cell<u64> = const { Cell::new(0) };
}

/// Since the run began.
pub(crate) fn elapsed() -> Duration {
    ELAPSED.get()
}

/// By the running host's clock, or else the true time.
pub(crate) fn time_of_day() -> Duration {
    let skew_ms = Process::current().map_or(0, |process| process.host.skew_ms.get());
    let now = START + elapsed();
    let skew = Duration::from_millis(skew_ms.unsigned_abs());
    if skew_ms < 0 { now - skew } else { now + skew }
}

pub(crate) fn advance(span: Duration) {
    let now = elapsed() + span;
    ELAPSED.set(now);
    TIMERS.with_borrow_mut(|timers| {
        while let Some(due) = timers.first_entry().filter(|timer| timer.key().0 <= now) {
            due.remove().wake();
        }
    });
}

pub(crate) fn until_next_timer() -> Option<Duration> {
    TIMERS.with_borrow(|timers| Some(timers.first_key_value()?.0.0.saturating_sub(elapsed())))
}

pub struct Sleep(TimerKey);

pub fn sleep(span: Duration) -> Sleep {
    sleep_until(elapsed().saturating_add(span))
}

pub(crate) fn sleep_until(end: Duration) -> Sleep {
    Sleep((end, TIMERS_MADE.replace(TIMERS_MADE.get() + 1)))
}

impl Future for Sleep {
    type Output = ();

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        if elapsed() >= self.0.0 {
            return Poll::Ready(());
        }
        TIMERS.with_borrow_mut(|timers| timers.insert(self.0, context.waker().clone()));
        Poll::Pending
    }
}

impl Drop for Sleep {
    fn drop(&mut self) {
        TIMERS.with_borrow_mut(|timers| timers.remove(&self.0));
    }
}
