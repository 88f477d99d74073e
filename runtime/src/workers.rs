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
use crate::{oneshot, priority, spawner, task};

const MAX_THREADS: usize = 32;
/// A pool may have this many threads however short memory is, so that every device keeps working.
const GUARANTEED_THREADS: usize = 2;
/// Half the usual size, since `RLIMIT_DATA` counts all of it, used or not.
const STACK_BYTES: usize = 1 << 20;
/// How long a thread may be idle before it ends. Each thread has a heap of its own, which grows
/// while it lives. This is short enough that the threads of a burst end before a job's next pass
/// reuses them, and long enough that work done every second keeps its thread.
const IDLE_EXIT: Duration = Duration::from_secs(2);
const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// Receives the pools that could not start a thread, and makes them try again. They can't rely on
/// their next job for that: a device whose jobs wait is considered hung, and gets no more.
static RETRIES: LazyLock<mpsc::Sender<Arc<ThreadPool>>> = LazyLock::new(|| {
    let (sender, refused) = mpsc::channel::<Arc<ThreadPool>>();
    let retry = move || {
        for first in &refused {
            std::thread::sleep(RETRY_PAUSE);
            let due = Vec::from_iter([first].into_iter().chain(refused.try_iter()));
            due.iter().for_each(ThreadPool::retry);
        }
    };
    // Without this thread, a pool asks again with its next job.
    let _ = spawner::spawn_thread("retries", retry);
    sender
});

thread_local! {
    static HAS_QUEUED_REQUEST_JOB: Cell<bool> = const { Cell::new(false) };
}

/// Whether this thread has queued a job for a request since it last asked.
pub(crate) fn take_has_queued_request_job() -> bool {
    HAS_QUEUED_REQUEST_JOB.take()
}

type Job = Box<dyn FnOnce() + Send>;

/// Two pools, for requests and for background tasks. Each grows to 32 threads while jobs block and
/// the memory budget has room, and shrinks to those that its load needs.
///
/// The queues have no limit of their own. Each caller awaits its job, and callers are bounded.
#[derive(Clone)]
pub struct Workers {
    foreground: Arc<ThreadPool>,
    background: Arc<ThreadPool>,
}

struct ThreadPool {
    name: String,
    is_background: bool,
    idle_exit: Duration,
    budget: &'static Budget,
    state: Mutex<ThreadPoolState>,
    start_thread: fn(&Arc<ThreadPool>) -> io::Result<()>,
}

#[derive(Default)]
struct ThreadPoolState {
    jobs: VecDeque<Job>,
    threads: usize,
    running: usize,
    /// The thread that became idle last is woken first. If threads took turns, a trickle of jobs
    /// would keep alive all that a burst has started, each with a heap of its own.
    idle: Vec<Arc<Condvar>>,
    /// A thread has been woken or started, and has not yet looked at the queue. Waking one at a
    /// time lets a single thread run a burst of quick jobs, while a job that blocks is always
    /// followed by another thread.
    is_waking_worker: bool,
    /// The pool has been sent to [`RETRIES`], and starts no thread until its retry.
    awaits_retry: bool,
    /// One for each thread.
    stacks: Vec<Reservation>,
}

impl Workers {
    pub fn new(name: &str) -> Self {
        Self::with_threads(name, ThreadPool::start_thread, IDLE_EXIT, memory::budget())
    }

    fn with_threads(
        name: &str,
        start_thread: fn(&Arc<ThreadPool>) -> io::Result<()>,
        idle_exit: Duration,
        budget: &'static Budget,
    ) -> Self {
        // The retry thread must start now: when it is needed, no thread can be started.
        LazyLock::force(&RETRIES);
        let [foreground, background] = [false, true].map(|is_background| {
            let state = Mutex::default();
            let name = name.to_owned();
            Arc::new(ThreadPool { name, is_background, idle_exit, budget, state, start_thread })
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
        self.foreground.wake_worker(&mut state);
    }

    /// How many jobs are running, and how many more wait for a thread.
    pub fn load(&self) -> (usize, usize) {
        let foreground = self.foreground.state.lock();
        let background = self.background.state.lock();
        (foreground.running + background.running, foreground.jobs.len() + background.jobs.len())
    }
}

impl ThreadPool {
    fn queue(self: &Arc<Self>, job: Job) {
        #[cfg(feature = "simulation")]
        if let Some(world) = crate::world::world() {
            return world.run_blocking(job);
        }
        if !task::is_in_background() {
            HAS_QUEUED_REQUEST_JOB.set(true);
        }
        let mut state = self.state.lock();
        state.jobs.push_back(job);
        self.wake_worker(&mut state);
    }

    fn wake_worker(self: &Arc<Self>, state: &mut MutexGuard<'_, ThreadPoolState>) {
        if state.is_waking_worker || state.jobs.is_empty() {
            return;
        }
        state.is_waking_worker = state.idle.pop().map(|thread| thread.notify_one()).is_some();
        if state.is_waking_worker || state.awaits_retry || state.threads == MAX_THREADS {
            return;
        }
        let Some(stack) = self.reserve_stack(state.threads) else {
            state.awaits_retry = RETRIES.send(self.clone()).is_ok();
            return;
        };
        match (self.start_thread)(self) {
            Ok(()) => {
                state.threads += 1;
                state.is_waking_worker = true;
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
        if threads < GUARANTEED_THREADS {
            stack.resize_if_room(bytes);
            return Some(stack);
        }
        (stack.try_resize(bytes) && data_limit::allows_optional_mapping(bytes)).then_some(stack)
    }

    fn start_thread(self: &Arc<Self>) -> io::Result<()> {
        let pool = self.clone();
        let builder = Builder::new().name(self.name.clone()).stack_size(STACK_BYTES);
        spawner::spawn_with(builder, move || pool.work()).map(drop)
    }

    fn retry(self: &Arc<Self>) {
        let mut state = self.state.lock();
        state.awaits_retry = false;
        self.wake_worker(&mut state);
    }

    fn work(self: Arc<Self>) {
        if self.is_background {
            spawner::lower_this_thread()
        } else {
            priority::defer_to_cores()
        }
        let mut state = self.state.lock();
        let wakeup = Arc::new(Condvar::new());
        state.is_waking_worker = false;
        loop {
            if let Some(job) = state.jobs.pop_front() {
                self.wake_worker(&mut state);
                state.running += 1;
                // The panic hook has reported it.
                MutexGuard::unlocked(&mut state, || {
                    drop(catch_unwind(AssertUnwindSafe(job)));
                    Workers::give_way();
                });
                state.running -= 1;
                continue;
            }
            state.idle.push(wakeup.clone());
            wakeup.wait_for(&mut state, self.idle_exit);
            // If we are still on the idle list, nobody woke us. The timeout alone can't tell, since
            // a wake-up may come just as it expires.
            if let Some(at) = state.idle.iter().rposition(|idle| Arc::ptr_eq(idle, &wakeup)) {
                state.idle.remove(at);
                state.threads -= 1;
                state.stacks.pop();
                return;
            }
            state.is_waking_worker = false;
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
            ThreadPool::start_thread,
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
        let workers = Workers::with_threads(
            "test",
            ThreadPool::start_thread,
            Duration::ZERO,
            memory::budget(),
        );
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
        let start_thread = |pool: &Arc<ThreadPool>| {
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
    fn without_memory_a_pool_keeps_to_its_guaranteed_threads_and_grows_once_there_is_room() {
        let budget = Budget::leaked(64 << 20);
        let mut all = Reservation::of(budget, Kind::Essential);
        all.resize(64 << 20);
        let workers = Workers::with_threads("test", ThreadPool::start_thread, IDLE_EXIT, budget);
        let barrier = Arc::new(Barrier::new(GUARANTEED_THREADS + 2));
        for barrier in std::iter::repeat_n(barrier.clone(), GUARANTEED_THREADS + 1) {
            workers.start(move || _ = barrier.wait());
        }
        while !workers.foreground.state.lock().awaits_retry {
            std::thread::yield_now();
        }
        assert_eq!(workers.load(), (GUARANTEED_THREADS, 1));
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
