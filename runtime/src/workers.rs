//! Threads for calls that may wait for a disk. Each device has its own, so a dead one holds up no other.

use std::cell::Cell;
use std::collections::VecDeque;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::{Arc, LazyLock, mpsc};
use std::thread::Builder;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::memory::{self, Budget, Kind, Reservation, data_limit};
use crate::{host, oneshot, priority, task};

const MAX_THREADS: usize = 32;
/// A pool may have so many threads however short memory is, so that every device goes on.
const ASSURED_THREADS: usize = 2;
/// Half the usual size, since `RLIMIT_DATA` counts all of it, used or not.
const STACK_BYTES: usize = 1 << 20;
/// Each thread keeps a heap of its own, which grows while it lives. So those of a burst end before
/// the next pass of a job can reuse them, and only chores of every second keep theirs.
const IDLE_EXIT: Duration = Duration::from_secs(2);
const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// Takes pools that the host has refused a thread, and has them ask again. No later job may come
/// to do that: a device whose jobs wait is taken for hung, and gets no more.
static RETRIES: LazyLock<mpsc::Sender<Arc<Pool>>> = LazyLock::new(|| {
    let (sender, refused) = mpsc::channel::<Arc<Pool>>();
    let retry = move || {
        for first in &refused {
            std::thread::sleep(RETRY_PAUSE);
            let due = Vec::from_iter([first].into_iter().chain(refused.try_iter()));
            due.iter().for_each(Pool::retry);
        }
    };
    // Without this thread, a pool asks again with its next job.
    let _ = host::spawn_thread("retries", retry);
    sender
});

thread_local! {
    static HAS_DELEGATED: Cell<bool> = const { Cell::new(false) };
}

/// Whether this thread has queued a job for a request since it last asked.
pub(crate) fn take_has_delegated() -> bool {
    HAS_DELEGATED.take()
}

type Job = Box<dyn FnOnce() + Send>;

/// Two pools, for requests and for background tasks. Each grows to 32 threads while jobs block and
/// the memory budget has room, and shrinks to those that its load needs.
///
/// A queue is as long as callers make it: each awaits its job, and they are bounded.
#[derive(Clone)]
pub struct Workers {
    foreground: Arc<Pool>,
    background: Arc<Pool>,
}

struct Pool {
    name: String,
    is_background: bool,
    idle_exit: Duration,
    budget: &'static Budget,
    state: Mutex<State>,
    start_thread: fn(&Arc<Pool>) -> io::Result<()>,
}

#[derive(Default)]
struct State {
    jobs: VecDeque<Job>,
    threads: usize,
    running: usize,
    /// The thread that fell idle last is roused first. In turns, a trickle of jobs would keep all
    /// that a burst has started, each with a heap of its own.
    idle: Vec<Arc<Condvar>>,
    /// A thread is on its way to the queue. Rousing only one at a time lets a single thread run a
    /// burst of quick jobs, while a job that blocks is always followed by another thread.
    rousing: bool,
    /// The pool is with [`RETRIES`], and asks for no thread until then.
    awaits_retry: bool,
    /// One for each thread.
    stacks: Vec<Reservation>,
}

impl Workers {
    pub fn new(name: &str) -> Self {
        Self::with_threads(name, Pool::start_thread, IDLE_EXIT, memory::budget())
    }

    fn with_threads(
        name: &str,
        start_thread: fn(&Arc<Pool>) -> io::Result<()>,
        idle_exit: Duration,
        budget: &'static Budget,
    ) -> Self {
        // Once it is needed, it is too late to start it.
        LazyLock::force(&RETRIES);
        let [foreground, background] = [false, true].map(|is_background| {
            let state = Mutex::default();
            let name = name.to_owned();
            Arc::new(Pool { name, is_background, idle_exit, budget, state, start_thread })
        });
        Self { foreground, background }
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
        let pool = if task::is_in_background() { &self.background } else { &self.foreground };
        pool.queue(Box::new(job));
        async {
            let outcome = receiver.await.expect("every job is run");
            task::give_way().await;
            outcome.unwrap_or_else(|panic| resume_unwind(panic))
        }
    }

    /// Offers this thread's CPU to any other that waits for it, if it is in a background pool.
    /// A long job calls this between its items, while it holds no lock that requests need.
    pub fn give_way() {
        if priority::is_lowered() {
            std::thread::yield_now();
        }
    }

    /// Runs `job` with nobody waiting for it.
    pub fn start(&self, job: impl FnOnce() + Send + 'static) {
        self.foreground.queue(Box::new(job));
    }

    /// As [`Self::start`], but ahead of every job that waits.
    pub fn start_first(&self, job: impl FnOnce() + Send + 'static) {
        let mut state = self.foreground.state.lock();
        state.jobs.push_front(Box::new(job));
        self.foreground.rouse(&mut state);
    }

    /// How many jobs are running, and how many more wait for a thread.
    pub fn load(&self) -> (usize, usize) {
        let first = self.foreground.state.lock();
        let second = self.background.state.lock();
        (first.running + second.running, first.jobs.len() + second.jobs.len())
    }
}

impl Pool {
    fn queue(self: &Arc<Self>, job: Job) {
        #[cfg(feature = "simulation")]
        if let Some(world) = crate::simulation::world() {
            return world.run_blocking(job);
        }
        if !task::is_in_background() {
            HAS_DELEGATED.set(true);
        }
        let mut state = self.state.lock();
        state.jobs.push_back(job);
        self.rouse(&mut state);
    }

    fn rouse(self: &Arc<Self>, state: &mut MutexGuard<'_, State>) {
        if state.rousing || state.jobs.is_empty() {
            return;
        }
        state.rousing = state.idle.pop().map(|thread| thread.notify_one()).is_some();
        if state.rousing || state.awaits_retry || state.threads == MAX_THREADS {
            return;
        }
        let Some(stack) = self.reserve_stack(state.threads) else {
            state.awaits_retry = RETRIES.send(self.clone()).is_ok();
            return;
        };
        match (self.start_thread)(self) {
            Ok(()) => {
                state.threads += 1;
                state.rousing = true;
                state.stacks.push(stack);
            }
            Err(error) => {
                tracing::error!("can't start a thread for {}: {error}", self.name);
                state.awaits_retry = RETRIES.send(self.clone()).is_ok();
            }
        }
    }

    fn reserve_stack(&self, threads: usize) -> Option<Reservation> {
        let bytes = data_limit::thread_bytes(STACK_BYTES);
        let mut stack = Reservation::of(self.budget, Kind::Threads);
        if threads < ASSURED_THREADS {
            stack.resize_if_room(bytes);
            return Some(stack);
        }
        (stack.try_resize(bytes) && data_limit::allows_optional_mapping(bytes)).then_some(stack)
    }

    fn start_thread(self: &Arc<Self>) -> io::Result<()> {
        let pool = self.clone();
        let builder = Builder::new().name(self.name.clone()).stack_size(STACK_BYTES);
        host::spawn_with(builder, move || pool.work()).map(drop)
    }

    fn retry(self: &Arc<Self>) {
        let mut state = self.state.lock();
        state.awaits_retry = false;
        self.rouse(&mut state);
    }

    fn work(self: Arc<Self>) {
        if self.is_background {
            priority::lower()
        } else {
            priority::defer_to_cores()
        }
        let mut state = self.state.lock();
        let bell = Arc::new(Condvar::new());
        state.rousing = false;
        loop {
            if let Some(job) = state.jobs.pop_front() {
                self.rouse(&mut state);
                state.running += 1;
                // The panic hook has reported it.
                MutexGuard::unlocked(&mut state, || {
                    drop(catch_unwind(AssertUnwindSafe(job)));
                    Workers::give_way();
                });
                state.running -= 1;
                continue;
            }
            state.idle.push(bell.clone());
            bell.wait_for(&mut state, self.idle_exit);
            // The list tells whether we were roused, even if that was just as the time ran out.
            if let Some(at) = state.idle.iter().rposition(|idle| Arc::ptr_eq(idle, &bell)) {
                state.idle.remove(at);
                state.threads -= 1;
                state.stacks.pop();
                return;
            }
            state.rousing = false;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    use futures::FutureExt;
    use futures::future::join_all;

    use super::*;
    use crate::block_on;

    #[test]
    fn a_blocked_job_does_not_hold_up_the_next() {
        let workers = Workers::new("test");
        let barrier = Arc::new(Barrier::new(8));
        let jobs = (0..8)
            .map(|_| barrier.clone())
            .map(|barrier| workers.run(move || barrier.wait().is_leader()));
        assert_eq!(block_on(join_all(jobs)).into_iter().filter(|&leader| leader).count(), 1);
    }

    #[test]
    fn a_trickle_of_jobs_after_a_burst_uses_one_thread() {
        let workers = Workers::with_threads(
            "test",
            Pool::start_thread,
            Duration::from_secs(600),
            memory::budget(),
        );
        let barrier = Arc::new(Barrier::new(5));
        for barrier in std::iter::repeat_n(barrier.clone(), 4) {
            workers.start(move || _ = barrier.wait());
        }
        barrier.wait();
        let thread_of_next_job = |_| {
            while workers.foreground.state.lock().idle.len() < 4 {
                std::thread::yield_now();
            }
            block_on(workers.run(|| std::thread::current().id()))
        };
        let [first, second, third] = std::array::from_fn(thread_of_next_job);
        assert_eq!([second, third], [first; 2]);
    }

    #[test]
    fn a_job_runs_though_threads_end_as_soon_as_they_are_idle() {
        let workers =
            Workers::with_threads("test", Pool::start_thread, Duration::ZERO, memory::budget());
        block_on(async {
            for number in 0..200 {
                assert_eq!(workers.run(move || number).await, number);
            }
        });
    }

    #[test]
    fn the_load_counts_running_and_waiting_jobs() {
        let workers = Workers::new("test");
        let barrier = Arc::new(Barrier::new(MAX_THREADS + 1));
        for barrier in std::iter::repeat_n(barrier.clone(), MAX_THREADS) {
            workers.start(move || (0..2).for_each(|_| _ = barrier.wait()));
        }
        barrier.wait();
        workers.start(|| ());
        assert_eq!(workers.load(), (MAX_THREADS, 1));
        barrier.wait();
    }

    #[test]
    fn requests_do_not_wait_behind_the_background() {
        let workers = Workers::new("test");
        let barrier = Arc::new(Barrier::new(MAX_THREADS + 1));
        for barrier in std::iter::repeat_n(barrier.clone(), MAX_THREADS) {
            workers.background.queue(Box::new(move || _ = barrier.wait()));
        }
        block_on(workers.run(move || barrier.wait()));
    }

    #[test]
    fn a_job_that_was_refused_a_thread_runs_though_no_other_follows() {
        static REQUESTS: AtomicUsize = AtomicUsize::new(0);
        let start_thread = |pool: &Arc<Pool>| {
            let is_refused = REQUESTS.fetch_add(1, Relaxed) < 2;
            if is_refused { Err(io::ErrorKind::WouldBlock.into()) } else { pool.start_thread() }
        };
        let workers = Workers::with_threads("test", start_thread, IDLE_EXIT, memory::budget());
        let (sender, receiver) = mpsc::channel();
        workers.start(move || sender.send(()).unwrap());
        receiver.recv_timeout(Duration::from_secs(60)).unwrap();
        assert_eq!(REQUESTS.load(Relaxed), 3);
    }

    #[test]
    fn without_memory_a_pool_keeps_to_its_assured_threads_and_grows_once_there_is_room() {
        let budget = Budget::leaked(64 << 20);
        let mut all = Reservation::of(budget, Kind::Essential);
        all.resize(64 << 20);
        let workers = Workers::with_threads("test", Pool::start_thread, IDLE_EXIT, budget);
        let barrier = Arc::new(Barrier::new(ASSURED_THREADS + 2));
        for barrier in std::iter::repeat_n(barrier.clone(), ASSURED_THREADS + 1) {
            workers.start(move || _ = barrier.wait());
        }
        while !workers.foreground.state.lock().awaits_retry {
            std::thread::yield_now();
        }
        assert_eq!(workers.load(), (ASSURED_THREADS, 1));
        drop(all);
        barrier.wait();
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
