//! Threads for calls that may wait for a disk. Each device has its own, so a dead one holds up no other.

use std::cell::Cell;
use std::collections::VecDeque;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::{Arc, LazyLock, mpsc};
use std::thread::Builder;
use std::time::{Duration, Instant};

use crate::job_queue::{Job, JobQueue, ThreadRequest};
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

type PoolRequest = (Arc<ThreadPool>, ThreadRequest);

/// Starts the threads of all pools, so that no core spends the time, and no lock is held meanwhile.
static STARTER: LazyLock<mpsc::Sender<PoolRequest>> = LazyLock::new(|| {
    let (sender, requests) = mpsc::channel();
    // Without this thread, whoever queues a job starts its thread.
    let _ = spawner::spawn_thread("starter", move || start_threads(&requests));
    sender
});

/// A pool that is refused a thread is tried again after a pause. It can't rely on its next job for
/// that: a device whose jobs wait is considered hung, and gets no more.
fn start_threads(requests: &mpsc::Receiver<PoolRequest>) {
    let mut retries = VecDeque::<(Instant, PoolRequest)>::new();
    loop {
        let until_retry = retries.front().map_or(Duration::MAX, |(due, _)| *due - Instant::now());
        let next = if until_retry.is_zero() {
            retries.pop_front().map(|(_, request)| request)
        } else {
            requests.recv_timeout(until_retry).ok()
        };
        if let Some((pool, request)) = next
            && let Err(request) = pool.grow(request)
        {
            retries.push_back((Instant::now() + RETRY_PAUSE, (pool, request)));
        }
    }
}

thread_local! {
    static HAS_QUEUED_REQUEST_JOB: Cell<bool> = const { Cell::new(false) };
}

/// Whether this thread has queued a job for a request since it last asked.
pub(crate) fn take_has_queued_request_job() -> bool {
    HAS_QUEUED_REQUEST_JOB.take()
}

type StartThread = fn(&str, Job) -> io::Result<()>;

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
    budget: &'static Budget,
    jobs: JobQueue,
    start_thread: StartThread,
}

impl Workers {
    pub fn new(name: &str) -> Self {
        Self::with_threads(name, start_thread, IDLE_EXIT, memory::budget())
    }

    fn with_threads(
        name: &str,
        start_thread: StartThread,
        idle_exit: Duration,
        budget: &'static Budget,
    ) -> Self {
        // It must start now: by the first job, there may be no memory for a thread.
        LazyLock::force(&STARTER);
        let [foreground, background] = [false, true].map(|is_background| {
            let jobs = JobQueue::new(MAX_THREADS, idle_exit);
            let name = name.to_owned();
            Arc::new(ThreadPool { name, is_background, budget, jobs, start_thread })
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

    /// As [`Self::start`], but in the pool of background tasks. Any thread may call it.
    pub fn start_background(&self, job: impl FnOnce() + Send + 'static) {
        self.background.queue(Box::new(job));
    }

    /// As [`Self::start`], but ahead of every job that waits.
    pub fn start_first(&self, job: impl FnOnce() + Send + 'static) {
        self.foreground.pass_on(self.foreground.jobs.push_first(Box::new(job)));
    }

    /// How many jobs are running, and how many more wait for a thread.
    pub fn load(&self) -> (usize, usize) {
        let foreground = self.foreground.jobs.load();
        let background = self.background.jobs.load();
        (foreground.0 + background.0, foreground.1 + background.1)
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
        self.pass_on(self.jobs.push(job));
    }

    fn pass_on(self: &Arc<Self>, request: Option<ThreadRequest>) {
        if let Some(request) = request
            && let Err(mpsc::SendError((_, request))) = STARTER.send((self.clone(), request))
            && let Err(request) = self.grow(request)
        {
            // With no starter there is no retry, so the pool asks again with its next batch.
            self.jobs.withdraw(request);
        }
    }

    /// Starts a thread if one is still needed. Gives the request back if there can be none now.
    fn grow(self: &Arc<Self>, request: ThreadRequest) -> Result<(), ThreadRequest> {
        let Some(request) = self.jobs.renew(request) else { return Ok(()) };
        let Some(stack) = self.reserve_stack(request.threads) else { return Err(request) };
        let pool = self.clone();
        let body = move || {
            let _stack = stack;
            pool.work();
        };
        (self.start_thread)(&self.name, Box::new(body)).map_err(|error| {
            tracing::error!("can't start a thread for {}: {error}", self.name);
            request
        })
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

    fn work(self: Arc<Self>) {
        if self.is_background {
            spawner::lower_this_thread()
        } else {
            priority::defer_to_cores()
        }
        self.jobs.work(|request, job| {
            self.pass_on(request);
            // The panic hook has reported it.
            drop(catch_unwind(AssertUnwindSafe(job)));
            Workers::give_way();
        });
    }
}

fn start_thread(name: &str, body: Job) -> io::Result<()> {
    spawner::spawn_with(Builder::new().name(name.into()).stack_size(STACK_BYTES), body).map(drop)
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
        let workers =
            Workers::with_threads("test", start_thread, Duration::from_secs(600), memory::budget());
        let barrier = Arc::new(Barrier::new(5));
        for barrier in std::iter::repeat_n(barrier.clone(), 4) {
            workers.start(move || _ = barrier.wait());
        }
        barrier.wait();
        let thread_of_next_job = |_| {
            while workers.foreground.jobs.idle_threads() < 4 {
                std::thread::yield_now();
            }
            block_on(workers.run(|| std::thread::current().id()))
        };
        let [first, second, third] = std::array::from_fn(thread_of_next_job);
        assert_eq!([second, third], [first; 2]);
    }

    #[test]
    fn a_job_runs_though_threads_end_as_soon_as_they_are_idle() {
        let workers = Workers::with_threads("test", start_thread, Duration::ZERO, memory::budget());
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
            workers.start_background(move || _ = barrier.wait());
        }
        block_on(workers.run(move || barrier.wait()));
    }

    #[test]
    fn a_job_that_was_refused_a_thread_runs_though_no_other_follows() {
        static REQUESTS: AtomicUsize = AtomicUsize::new(0);
        let start_thread = |name: &str, body| {
            let is_refused = REQUESTS.fetch_add(1, Relaxed) < 2;
            if is_refused {
                Err(io::ErrorKind::WouldBlock.into())
            } else {
                start_thread(name, body)
            }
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
        let workers = Workers::with_threads("test", start_thread, IDLE_EXIT, budget);
        let barrier = Arc::new(Barrier::new(GUARANTEED_THREADS + 2));
        for barrier in std::iter::repeat_n(barrier.clone(), GUARANTEED_THREADS + 1) {
            workers.start(move || _ = barrier.wait());
        }
        while workers.load().0 < GUARANTEED_THREADS {
            std::thread::yield_now();
        }
        assert!(workers.foreground.reserve_stack(GUARANTEED_THREADS).is_none());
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
