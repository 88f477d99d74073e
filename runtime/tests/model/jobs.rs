//! Cores queue jobs for a pool whose threads start, sleep and end.

use std::sync::Arc;
use std::time::Duration;

use shuttle::sync::Barrier;
use shuttle::sync::mpsc::channel;
use shuttle::thread;

use crate::core_slot::spawn_in_slot;
use crate::job_queue::{JobQueue, ThreadRequest};
use crate::{check, sync};

const MAX_THREADS: usize = 3;

fn new_queue() -> Arc<JobQueue> {
    Arc::new(JobQueue::new(MAX_THREADS, Duration::MAX))
}

/// Does what the library's starter thread does.
fn pass_on(queue: &Arc<JobQueue>, request: Option<ThreadRequest>) {
    let Some(request) = request else { return };
    let queue = queue.clone();
    thread::spawn(move || {
        let Some(request) = queue.renew(request) else { return };
        assert!(request.threads < MAX_THREADS);
        queue.work(|request, job| {
            pass_on(&queue, request);
            job();
        });
    });
}

fn push_in_slot(queue: &Arc<JobQueue>, slot: usize, job: impl FnOnce() + Send + 'static) {
    let queue = queue.clone();
    spawn_in_slot(slot, move || pass_on(&queue, queue.push(Box::new(job))));
}

/// Returns once a job from each of `slots` has run.
fn run_jobs(queue: &Arc<JobQueue>, slots: &[usize]) {
    let (sender, done) = channel();
    for &slot in slots {
        let sender = sender.clone();
        push_in_slot(queue, slot, move || sender.send(()).unwrap());
    }
    assert_eq!(done.iter().take(slots.len()).count(), slots.len());
}

#[test]
fn no_job_waits_for_a_timeout_or_for_the_next_job() {
    check(|| {
        let queue = new_queue();
        run_jobs(&queue, &[1, 1, 2]);
        run_jobs(&queue, &[0, 2]);
        let (sender, done) = channel();
        pass_on(&queue, queue.push_first(Box::new(move || sender.send(()).unwrap())));
        done.recv().unwrap();
        assert_eq!(queue.load().1, 0);
        assert!(queue.idle_threads() <= MAX_THREADS);
        sync::end_timeouts();
    });
}

#[test]
fn no_job_is_left_behind_by_a_thread_that_ends() {
    check(|| {
        let queue = new_queue();
        run_jobs(&queue, &[1]);
        thread::spawn(sync::end_timeouts);
        run_jobs(&queue, &[1, 2]);
        run_jobs(&queue, &[2]);
    });
}

#[test]
fn a_job_that_blocks_holds_up_no_other_even_of_its_own_batch() {
    check(|| {
        let queue = new_queue();
        run_jobs(&queue, &[1]);
        let barrier = Arc::new(Barrier::new(MAX_THREADS + 1));
        for slot in [1, 1, 2] {
            let barrier = barrier.clone();
            push_in_slot(&queue, slot, move || _ = barrier.wait());
        }
        barrier.wait();
        sync::end_timeouts();
    });
}

#[test]
fn a_pool_that_could_start_no_thread_asks_again_with_its_next_batch() {
    check(|| {
        let queue = new_queue();
        let (sender, done) = channel();
        queue.withdraw(queue.push(Box::new(move || sender.send(()).unwrap())).unwrap());
        run_jobs(&queue, &[1, 2]);
        done.recv().unwrap();
        sync::end_timeouts();
    });
}
