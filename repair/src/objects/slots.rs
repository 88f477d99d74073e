//! Limits on how much goes on at once, which a stalled peer can't use up.

use std::cell::Cell;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use spinetail_runtime::clock;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// How long a wait may last before it makes way for others.
pub(super) const LAPSE: Duration = Duration::from_secs(2);

/// Room for a number of things at once, given out in order of arrival. Clones share it.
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

    pub(super) fn widen(&self, count: usize) {
        self.0.add_permits(count);
    }
}

/// Slots that are held only while their holder gets on. A stalled peer thus keeps nobody out.
pub struct Lease(Cell<Vec<OwnedSemaphorePermit>>);

impl Lease {
    /// Takes one of each, in order.
    pub(super) async fn of(all: &[&Slots]) -> Self {
        let mut held = Vec::new();
        for slots in all {
            held.push(slots.take(1).await);
        }
        Self(Cell::new(held))
    }

    /// Waits for `step`, and gives up the slots for good if that takes long.
    pub async fn awaiting<F: Future>(&self, step: F) -> F::Output {
        let mut step = pin!(step);
        if let Some(output) = clock::timeout(LAPSE, &mut step).await {
            return output;
        }
        self.0.take();
        step.await
    }
}
