//! A pool's jobs, and its threads' way of waiting for them. The queue only asks for threads: it is
//! for its user to start them, which takes too long to do under a lock that cores take.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use crate::inbox::{BatchId, Inbox};
use crate::per_core::Padded;
use crate::sync::{Condvar, Mutex, MutexGuard};

pub(crate) type Job = Box<dyn FnOnce() + Send>;

/// The one request for a thread that a queue has at a time. It stands until a new thread calls
/// [`JobQueue::work`], or until it is given back.
#[must_use]
pub(crate) struct ThreadRequest {
    /// How many threads the pool has.
    pub threads: usize,
}

pub(crate) struct JobQueue {
    max_threads: usize,
    idle_exit: Duration,
    inbox: Inbox<Job>,
    state: Padded<Mutex<State>>,
}

#[derive(Default)]
struct State {
    jobs: VecDeque<Job>,
    /// These come after `jobs`.
    batches: VecDeque<BatchId>,
    threads: usize,
    running: usize,
    /// The thread that became idle last is woken first. If threads took turns, a trickle of jobs
    /// would keep alive all that a burst has started, each with a heap of its own.
    idle: Vec<Arc<Condvar>>,
    /// A thread has been woken, and has not yet looked at the queue. Waking one at a time lets a
    /// single thread run a burst of quick jobs, while a job that blocks is always followed by
    /// another thread.
    is_waking_worker: bool,
    has_requested_thread: bool,
}

impl JobQueue {
    /// A thread ends once it has been idle for `idle_exit`.
    pub(crate) fn new(max_threads: usize, idle_exit: Duration) -> Self {
        Self { max_threads, idle_exit, inbox: Inbox::default(), state: Padded::default() }
    }

    #[must_use]
    pub(crate) fn push(&self, job: Job) -> Option<ThreadRequest> {
        self.inbox.push(job, |batch| {
            let mut state = self.state.lock();
            state.batches.push_back(batch);
            self.wake_worker(&mut state)
        })?
    }

    /// As [`Self::push`], but ahead of every job that waits.
    #[must_use]
    pub(crate) fn push_first(&self, job: Job) -> Option<ThreadRequest> {
        let mut state = self.state.lock();
        state.jobs.push_front(job);
        self.wake_worker(&mut state)
    }

    /// `None` if the thread is no longer needed.
    #[must_use]
    pub(crate) fn renew(&self, _: ThreadRequest) -> Option<ThreadRequest> {
        let mut state = self.state.lock();
        state.has_requested_thread = false;
        self.wake_worker(&mut state)
    }

    pub(crate) fn withdraw(&self, _: ThreadRequest) {
        self.state.lock().has_requested_thread = false;
    }

    /// How many jobs are running, and how many more wait for a thread.
    pub(crate) fn load(&self) -> (usize, usize) {
        let state = self.state.lock();
        let in_batches: usize = state.batches.iter().map(|id| self.inbox.len_of(id)).sum();
        (state.running, state.jobs.len() + in_batches)
    }

    #[cfg(test)]
    pub(crate) fn idle_threads(&self) -> usize {
        self.state.lock().idle.len()
    }

    fn wake_worker(&self, state: &mut State) -> Option<ThreadRequest> {
        if state.is_waking_worker || (state.jobs.is_empty() && state.batches.is_empty()) {
            return None;
        }
        if let Some(thread) = state.idle.pop() {
            state.is_waking_worker = true;
            thread.notify_one();
            return None;
        }
        if state.has_requested_thread || state.threads == self.max_threads {
            return None;
        }
        state.has_requested_thread = true;
        Some(ThreadRequest { threads: state.threads })
    }

    fn next_job(&self, state: &mut State) -> Option<Job> {
        if state.jobs.is_empty() {
            self.inbox.take(state.batches.pop_front()?, |jobs| state.jobs.extend(jobs));
        }
        state.jobs.pop_front()
    }

    /// Makes this thread one of the pool's, until it has been idle for too long. `run` gets each
    /// job, with a request that it must pass on first.
    pub(crate) fn work(&self, run: impl Fn(Option<ThreadRequest>, Job)) {
        let wakeup = Arc::new(Condvar::new());
        let mut state = self.state.lock();
        state.has_requested_thread = false;
        state.threads += 1;
        loop {
            if let Some(job) = self.next_job(&mut state) {
                let request = self.wake_worker(&mut state);
                state.running += 1;
                MutexGuard::unlocked(&mut state, || run(request, job));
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
                return;
            }
            state.is_waking_worker = false;
        }
    }
}
