//! The time of day, and timers.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant, SystemTime};

use futures::future::{Either, select};
use parking_lot::Mutex;
use spinetail_protocol::Timestamp;

/// Longer waits are cut to this, so that adding one to an `Instant` can't overflow.
const FOREVER: Duration = Duration::from_secs(100 * 365 * 86_400);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct TimerKey {
    due: Instant,
    /// Tells apart timers that are due at the same instant.
    serial: u64,
}

thread_local! {
    static TIMERS: RefCell<BTreeMap<TimerKey, Waker>> = const { RefCell::new(BTreeMap::new()) };
    static TIMERS_MADE: Cell<u64> = const { Cell::new(0) };
    static LAST_TICK: Cell<Instant> = Cell::new(instant());
}

/// The time of day. Any thread may ask.
pub fn now() -> Timestamp {
    Timestamp::from_unix(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default())
}

/// A time that never steps back, for measuring spans. Any thread may ask.
pub fn instant() -> Instant {
    Instant::now()
}

/// When this round of the core's tasks began. Whatever they have received was sent before it.
pub fn round_start() -> Instant {
    LAST_TICK.get()
}

/// `span` after the start of this round of tasks: cheap, and close enough for a socket's timeout.
pub(crate) fn coarse_deadline(span: Duration) -> Instant {
    LAST_TICK.get() + span.min(FOREVER)
}

/// Wakes the timers that are due.
pub(crate) fn tick() -> Instant {
    let now = instant();
    LAST_TICK.set(now);
    TIMERS.with_borrow_mut(|timers| {
        while let Some(due) = timers.first_entry().filter(|timer| timer.key().due <= now) {
            due.remove().wake();
        }
    });
    now
}

pub(crate) fn until_next_timer() -> Option<Duration> {
    TIMERS.with_borrow(|timers| {
        Some(timers.first_key_value()?.0.due.saturating_duration_since(instant()))
    })
}

struct Sleep(TimerKey);

impl Future for Sleep {
    type Output = ();

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        if LAST_TICK.get() >= self.0.due {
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

pub fn sleep(span: Duration) -> impl Future<Output = ()> + Unpin {
    let serial = TIMERS_MADE.replace(TIMERS_MADE.get() + 1);
    Sleep(TimerKey { due: instant() + span.min(FOREVER), serial })
}

/// `None`, with `future` dropped, if it takes longer than `limit`.
pub async fn timeout<F: Future>(limit: Duration, future: F) -> Option<F::Output> {
    match select(pin!(future), sleep(limit)).await {
        Either::Left((output, _)) => Some(output),
        Either::Right(_) => None,
    }
}

/// Holds work to a rate by sleeping. Idle time earns at most a second of credit. Cores may share one.
pub struct Throttle {
    per_second: f64,
    free_at: Mutex<Instant>,
    charged: AtomicU64,
}

impl Throttle {
    /// Zero means no limit, as in Swift's options.
    pub fn new(per_second: f64) -> Self {
        Self { per_second, free_at: Mutex::new(instant()), charged: AtomicU64::new(0) }
    }

    /// The total amount that has been admitted or is waiting.
    pub fn charged(&self) -> u64 {
        self.charged.load(Relaxed)
    }

    /// Waits until the rate allows for all earlier work. `amount` delays the next caller, not this
    /// one.
    pub async fn admit(&self, amount: u64) {
        let _ = self.charged.fetch_update(Relaxed, Relaxed, |sum| Some(sum.saturating_add(amount)));
        let Ok(cost) = Duration::try_from_secs_f64(amount as f64 / self.per_second) else { return };
        let now = instant();
        let start = {
            let mut free_at = self.free_at.lock();
            let start = (*free_at).max(now.checked_sub(Duration::from_secs(1)).unwrap_or(now));
            *free_at = start + cost.min(FOREVER);
            start
        };
        if start > now {
            sleep(start - now).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::block_on;

    #[test]
    fn the_shorter_wait_wins() {
        block_on(async {
            let short = Duration::from_millis(2);
            assert_eq!(timeout(short, sleep(Duration::MAX)).await, None);
            assert_eq!(timeout(Duration::MAX, sleep(short)).await, Some(()));
        });
    }

    #[test]
    fn work_on_one_core_delays_that_on_another() {
        let throttle = Throttle::new(1.0);
        std::thread::scope(|scope| _ = scope.spawn(|| block_on(throttle.admit(3600))));
        let admit = async { timeout(Duration::from_millis(5), throttle.admit(1)).await };
        assert_eq!(block_on(admit), None);
    }

    #[test]
    fn a_throttle_makes_later_work_wait_and_zero_does_not() {
        block_on(async {
            for (per_second, admitted) in [(1.0, None), (0.0, Some(()))] {
                let throttle = Throttle::new(per_second);
                throttle.admit(3600).await;
                assert_eq!(timeout(Duration::from_millis(5), throttle.admit(1)).await, admitted);
            }
        });
    }
}
