//! Concurrency limits that a stalled peer can't use up.

use std::cell::Cell;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use spinetail_runtime::clock;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// A wait that lasts longer than this counts as a stall.
pub(super) const STALL_TIMEOUT: Duration = Duration::from_secs(2);

/// A semaphore that serves waiters in order of arrival. Clones share it.
#[derive(Clone)]
pub struct Slots(Arc<Semaphore>);

impl Slots {
    /// Zero is no limit, as in Swift's options.
    pub fn new(count: usize) -> Self {
        let count = if count == 0 { usize::MAX } else { count };
        Self(Arc::new(Semaphore::new(count.min(Semaphore::MAX_PERMITS))))
    }

    /// Waits for `count` slots, which are held until the result is dropped.
    pub async fn take(&self, count: u32) -> OwnedSemaphorePermit {
        self.0.clone().acquire_many_owned(count).await.expect("slots are never closed")
    }

    pub(super) fn add(&self, count: usize) {
        self.0.add_permits(count);
    }
}

/// Slots that are held only while their holder makes progress, so that a stalled peer keeps nobody
/// out.
pub struct Permit(Cell<Vec<OwnedSemaphorePermit>>);

impl Permit {
    /// Takes one slot from each of `all`, in order.
    pub(super) async fn of(all: &[&Slots]) -> Self {
        let mut held = Vec::new();
        for slots in all {
            held.push(slots.take(1).await);
        }
        Self(Cell::new(held))
    }

    /// Waits for `step`. If that stalls, the slots are released and not taken again.
    pub async fn awaiting<F: Future>(&self, step: F) -> F::Output {
        let mut step = pin!(step);
        if let Some(output) = clock::timeout(STALL_TIMEOUT, &mut step).await {
            return output;
        }
        self.0.take();
        step.await
    }
}
