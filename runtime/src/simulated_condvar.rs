//! A condition variable on which one simulated thread can wait.

use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use crate::world::{World, world};
use crate::{Sender, clock, oneshot};

#[derive(Default)]
pub struct Condvar {
    real: parking_lot::Condvar,
    simulated_waiter: Mutex<Option<Sender<()>>>,
}

impl Condvar {
    pub fn notify_one(&self) {
        self.real.notify_one();
        self.simulated_waiter.lock().take();
    }

    pub fn wait_while<T>(&self, guard: &mut MutexGuard<T>, mut holds: impl FnMut(&mut T) -> bool) {
        let Some(world) = world() else { return self.real.wait_while(guard, holds) };
        while holds(guard) {
            self.wait(world, guard, Duration::MAX);
        }
    }

    /// Returns whether it timed out.
    pub fn wait_while_until<T>(
        &self,
        guard: &mut MutexGuard<T>,
        mut holds: impl FnMut(&mut T) -> bool,
        deadline: Instant,
    ) -> bool {
        let Some(world) = world() else {
            return self.real.wait_while_until(guard, holds, deadline).timed_out();
        };
        while holds(guard) && clock::instant() < deadline {
            self.wait(world, guard, deadline - clock::instant());
        }
        holds(guard)
    }

    fn wait<T>(&self, world: &dyn World, guard: &mut MutexGuard<T>, limit: Duration) {
        let (waiter, notified) = oneshot();
        *self.simulated_waiter.lock() = Some(waiter);
        let wait = async move { _ = clock::timeout(limit, notified).await };
        MutexGuard::unlocked(guard, || world.block_on(Box::pin(wait)));
    }
}
