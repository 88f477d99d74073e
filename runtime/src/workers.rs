//! Threads for calls that may wait for a disk. Each device has its own, so a dead one holds up no other.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::{host, oneshot};

const MAX_THREADS: usize = 32;
const IDLE_EXIT: Duration = Duration::from_secs(20);

type Job = Box<dyn FnOnce() + Send>;

/// A pool that grows to 32 threads while jobs block, and shrinks to none when idle.
///
/// The queue is as long as callers make it: each awaits its job, and they are bounded.
#[derive(Clone)]
pub struct Workers(Arc<Pool>);

struct Pool {
    name: String,
    state: Mutex<State>,
    work_arrived: Condvar,
}

#[derive(Default)]
struct State {
    jobs: VecDeque<Job>,
    threads: usize,
    /// A thread is on its way to the queue. Rousing only one at a time lets a single thread run a
    /// burst of quick jobs, while a job that blocks is always followed by another thread.
    rousing: bool,
}

impl Workers {
    pub fn new(name: &str) -> Self {
        Self(Arc::new(Pool {
            name: name.to_owned(),
            state: Mutex::default(),
            work_arrived: Condvar::new(),
        }))
    }

    /// Runs `job` on one of the threads. It is queued at once, and runs even if the future is
    /// dropped. Its panic becomes the caller's.
    pub fn run<T, F>(&self, job: F) -> impl Future<Output = T> + use<T, F>
    where
        T: Send + 'static,
        F: FnOnce() -> T + Send + 'static,
    {
        let (sender, receiver) = oneshot();
        self.start(move || drop(sender.send(catch_unwind(AssertUnwindSafe(job)))));
        async {
            receiver.await.expect("every job is run").unwrap_or_else(|panic| resume_unwind(panic))
        }
    }

    /// Runs `job` with nobody waiting for it.
    pub fn start(&self, job: impl FnOnce() + Send + 'static) {
        let mut state = self.0.state.lock();
        state.jobs.push_back(Box::new(job));
        self.0.rouse(&mut state);
    }
}

impl Pool {
    fn rouse(self: &Arc<Self>, state: &mut MutexGuard<'_, State>) {
        if state.rousing || state.jobs.is_empty() {
            return;
        }
        state.rousing = self.work_arrived.notify_one();
        if !state.rousing && state.threads < MAX_THREADS {
            let pool = self.clone();
            match host::spawn_thread(&self.name, move || pool.work()) {
                Ok(_) => (state.threads, state.rousing) = (state.threads + 1, true),
                Err(error) => tracing::error!("can't start a thread for {}: {error}", self.name),
            }
        }
    }

    fn work(self: Arc<Self>) {
        defer_to_cores();
        let mut state = self.state.lock();
        state.rousing = false;
        loop {
            if let Some(job) = state.jobs.pop_front() {
                self.rouse(&mut state);
                // The panic hook has reported it.
                MutexGuard::unlocked(&mut state, || drop(catch_unwind(AssertUnwindSafe(job))));
            } else if !self.work_arrived.wait_for(&mut state, IDLE_EXIT).timed_out() {
                state.rousing = false;
            } else if state.jobs.is_empty() {
                state.threads -= 1;
                return;
            }
        }
    }
}

/// Keeps this thread's wake-up from preempting a core that shares its CPU, so that the core
/// queues a whole round of jobs first.
#[allow(unsafe_code)]
fn defer_to_cores() {
    // SAFETY: all zeros is a valid `sched_param`, which the call only reads. Failure is harmless.
    unsafe { libc::sched_setscheduler(0, libc::SCHED_BATCH, &std::mem::zeroed()) };
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;

    use futures::FutureExt;
    use futures::future::join_all;

    use super::*;
    use crate::block_on;

    #[test]
    fn a_blocked_job_does_not_hold_up_the_next() {
        let (workers, barrier) = (Workers::new("test"), Arc::new(Barrier::new(8)));
        let jobs = (0..8)
            .map(|_| barrier.clone())
            .map(|barrier| workers.run(move || barrier.wait().is_leader()));
        assert_eq!(block_on(join_all(jobs)).into_iter().filter(|&leader| leader).count(), 1);
    }

    #[test]
    fn a_panic_reaches_the_caller_and_spares_the_pool() {
        let workers = Workers::new("test");
        block_on(async {
            assert!(
                AssertUnwindSafe(workers.run(|| panic!("on purpose")))
                    .catch_unwind()
                    .await
                    .is_err()
            );
            assert_eq!(workers.run(|| 7).await, 7);
        });
    }
}
