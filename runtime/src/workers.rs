//! Threads for calls that may wait for a disk. Each device has its own, so a dead one holds up no other.

use std::cell::Cell;
use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::{host, oneshot, priority, task};

const MAX_THREADS: usize = 32;
/// One job in so many is a background task's, however many requests wait.
const BACKGROUND_TURN: usize = 10;
const IDLE_EXIT: Duration = Duration::from_secs(20);

thread_local! {
    static RUNS_BACKGROUND_JOB: Cell<bool> = const { Cell::new(false) };
}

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
    /// Those of background tasks, which would otherwise keep requests waiting behind their batches.
    background_jobs: VecDeque<Job>,
    jobs_taken: usize,
    threads: usize,
    running: usize,
    /// A thread is on its way to the queue. Rousing only one at a time lets a single thread run a
    /// burst of quick jobs, while a job that blocks is always followed by another thread.
    rousing: bool,
}

impl State {
    fn is_empty(&self) -> bool {
        self.jobs.is_empty() && self.background_jobs.is_empty()
    }

    fn take_job(&mut self) -> Option<Job> {
        self.jobs_taken = self.jobs_taken.wrapping_add(1);
        let (first, second) = match self.jobs_taken % BACKGROUND_TURN {
            0 => (&mut self.background_jobs, &mut self.jobs),
            _ => (&mut self.jobs, &mut self.background_jobs),
        };
        first.pop_front().or_else(|| second.pop_front())
    }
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
        let job = move || drop(sender.send(catch_unwind(AssertUnwindSafe(job))));
        self.queue(Box::new(job), task::is_in_background());
        async {
            let outcome = receiver.await.expect("every job is run");
            task::give_way().await;
            outcome.unwrap_or_else(|panic| resume_unwind(panic))
        }
    }

    /// Offers this thread's CPU to any other that waits for it, if it runs a background task's job.
    /// A long job calls this between its items, while it holds no lock.
    pub fn give_way() {
        if RUNS_BACKGROUND_JOB.get() {
            std::thread::yield_now();
        }
    }

    /// Runs `job` with nobody waiting for it.
    pub fn start(&self, job: impl FnOnce() + Send + 'static) {
        self.queue(Box::new(job), false);
    }

    /// As [`Self::start`], but ahead of every job that waits.
    pub fn start_first(&self, job: impl FnOnce() + Send + 'static) {
        let mut state = self.0.state.lock();
        state.jobs.push_front(Box::new(job));
        self.0.rouse(&mut state);
    }

    /// How many jobs are running, and how many more wait for a thread.
    pub fn load(&self) -> (usize, usize) {
        let state = self.0.state.lock();
        (state.running, state.jobs.len() + state.background_jobs.len())
    }

    fn queue(&self, job: Job, is_background: bool) {
        #[cfg(feature = "simulation")]
        if let Some(world) = crate::simulation::world() {
            return world.run_blocking(job);
        }
        let mut state = self.0.state.lock();
        if is_background {
            state.background_jobs.push_back(Box::new(|| {
                RUNS_BACKGROUND_JOB.set(true);
                job();
                Self::give_way();
                RUNS_BACKGROUND_JOB.set(false);
            }));
        } else {
            state.jobs.push_back(job);
        }
        self.0.rouse(&mut state);
    }
}

impl Pool {
    fn rouse(self: &Arc<Self>, state: &mut MutexGuard<'_, State>) {
        if state.rousing || state.is_empty() {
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
        priority::defer_to_cores();
        let mut state = self.state.lock();
        state.rousing = false;
        loop {
            if let Some(job) = state.take_job() {
                self.rouse(&mut state);
                state.running += 1;
                // The panic hook has reported it.
                MutexGuard::unlocked(&mut state, || drop(catch_unwind(AssertUnwindSafe(job))));
                state.running -= 1;
            } else if !self.work_arrived.wait_for(&mut state, IDLE_EXIT).timed_out() {
                state.rousing = false;
            } else if state.is_empty() {
                state.threads -= 1;
                return;
            }
        }
    }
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
    fn the_load_counts_running_and_waiting_jobs() {
        let (workers, barrier) = (Workers::new("test"), Arc::new(Barrier::new(MAX_THREADS + 1)));
        for barrier in std::iter::repeat_n(barrier.clone(), MAX_THREADS) {
            workers.start(move || (0..2).for_each(|_| _ = barrier.wait()));
        }
        barrier.wait();
        workers.start(|| ());
        assert_eq!(workers.load(), (MAX_THREADS, 1));
        barrier.wait();
    }

    #[test]
    fn requests_go_first_but_the_background_gets_its_turn() {
        let (mut state, (ran, order)) = (State::default(), std::sync::mpsc::channel());
        let job = |name: char| -> Job {
            let ran = ran.clone();
            Box::new(move || ran.send(name).unwrap())
        };
        state.background_jobs.extend(['b'; 2].map(job));
        state.jobs.extend(['r'; 11].map(job));
        std::iter::from_fn(|| state.take_job()).for_each(|job| job());
        assert_eq!(String::from_iter(order.try_iter()), "rrrrrrrrrbrrb");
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
