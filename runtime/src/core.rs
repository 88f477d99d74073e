//! Starting a core, and its event loop, which alternates between running tasks and doing their I/O.

use std::io;
use std::pin::{Pin, pin};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use glommio::{LocalExecutorBuilder, Placement};
use rustix::thread::{CpuSet, sched_setaffinity};

use crate::host::{self, HostError};
use crate::task::{self, Runnable};
use crate::wake_queue::WakeQueue;
use crate::{buffer, clock, core_slot, memory, priority, spawner, uring, workers};

/// Overdue socket operations are looked for this often, so a core never sleeps longer.
const SWEEP_INTERVAL: Duration = Duration::from_millis(100);
/// If its thread is held up for this long just after glommio has set this timer, glommio goes to
/// sleep for good with tasks ready. A busy or throttled host exceeds the default of 100 ms. Our
/// tasks give way by themselves, so they don't need the timer.
const PREEMPT_INTERVAL: Duration = Duration::from_secs(60);
/// While memory is nearly used up, a client may be silent for this long before it can be evicted.
const MIN_SILENCE: Duration = Duration::from_millis(500);

/// Runs `main` on a new thread pinned to `cpu`.
pub fn spawn_core<F: Future<Output: Send + 'static>>(
    cpu: usize,
    main: impl FnOnce() -> F + Send + 'static,
) -> io::Result<JoinHandle<Result<F::Output, HostError>>> {
    spawner::spawn_thread(&format!("core-{cpu}"), move || {
        try_block_on(async move {
            // Pinned here and not by glommio, whose reading of /sys fails in some containers.
            let mut only = CpuSet::new();
            only.set(cpu);
            if let Err(error) = sched_setaffinity(None, &only) {
                tracing::warn!("can't pin a core to CPU {cpu}: {error}");
            }
            main().await
        })
    })
}

/// Makes this thread a core until `main` ends. Tasks that are left then are dropped.
pub fn try_block_on<F: Future>(main: F) -> Result<F::Output, HostError> {
    host::check_memlock()?;
    priority::wake_promptly();
    core_slot::assign();
    let wake_queue = WakeQueue::new().map_err(|error| host::explain(&error))?;
    let _ring = uring::install().map_err(|error| host::explain(&error))?;
    let _pool = buffer::install_pool(memory::budget());
    let builder = LocalExecutorBuilder::new(Placement::Unbound).io_memory(0).ring_depth(16);
    let executor = builder
        .preempt_timer(PREEMPT_INTERVAL)
        .make()
        .map_err(|error| host::explain(&error.into()))?;
    Ok(executor.run(async {
        let tasks = task::install(wake_queue.clone());
        let output = event_loop(&wake_queue, &tasks, pin!(main)).await;
        tasks.stop().await;
        output
    }))
}

/// [`try_block_on`] for tests and examples.
///
/// # Panics
/// If the host withholds io_uring.
pub fn block_on<F: Future>(main: F) -> F::Output {
    try_block_on(main).unwrap_or_else(|error| panic!("{error}"))
}

async fn event_loop<F: Future>(
    wake_queue: &WakeQueue,
    tasks: &task::Installed,
    mut main: Pin<&mut F>,
) -> F::Output {
    let mut wakeup_read = uring::WakeupRead::new(wake_queue.eventfd());
    let mut next_sweep = clock::instant();
    loop {
        task::wake_yielded();
        wakeup_read.arm();
        let runnable = task::runnable();
        let has_queued_job =
            runnable != Runnable::Foreground && workers::take_has_queued_request_job();
        if has_queued_job && runnable == Runnable::OnlyBackground {
            // A request is waiting for a worker thread, which may need this CPU to run.
            std::thread::yield_now();
        }
        let sleep = (runnable == Runnable::Nothing && wake_queue.prepare_to_sleep()).then(|| {
            clock::until_next_timer().map_or(SWEEP_INTERVAL, |wait| wait.min(SWEEP_INTERVAL))
        });
        uring::submit_and_reap(sleep);
        task::wake_queued(wake_queue);
        let now = clock::tick();
        if now >= next_sweep {
            uring::cancel_overdue(now);
            free_memory(now);
            next_sweep = now + SWEEP_INTERVAL;
        }
        let is_idle = task::runnable() != Runnable::Foreground;
        if let Some(output) = tasks.run_foreground(main.as_mut()) {
            return output;
        }
        task::offer_to_background(is_idle).await;
    }
}

/// Gives back idle buffers, and makes stalled clients time out early if small requests need room.
fn free_memory(now: Instant) {
    buffer::sweep_pool();
    let budget = memory::budget();
    if budget.is_nearly_full() {
        budget.reclaim_credit();
    }
    if budget.is_nearly_full() {
        budget.count_evictions(uring::cancel_longest_silent(now, MIN_SILENCE));
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::rc::Rc;

    use super::*;
    use crate::{oneshot, spawn, spawn_background, yield_now};

    #[test]
    fn another_thread_wakes_a_sleeping_core() {
        let (sender, receiver) = oneshot();
        let core = spawn_core(host::allowed_cpus()[0], || receiver).unwrap();
        std::thread::sleep(Duration::from_millis(20));
        sender.send(7).unwrap();
        assert_eq!(core.join().unwrap().unwrap(), Ok(7));
    }

    #[test]
    fn neither_queue_starves_the_other() {
        block_on(async {
            let (sender, receiver) = oneshot();
            spawn(async {
                loop {
                    yield_now().await;
                }
            });
            spawn_background(async {
                clock::sleep(Duration::from_millis(5)).await;
                sender.send(()).unwrap();
                loop {
                    yield_now().await;
                }
            });
            assert_eq!(receiver.await, Ok(()));
            clock::sleep(Duration::from_millis(5)).await;
        });
    }

    #[test]
    fn many_background_tasks_take_turns_with_the_foreground() {
        const TASKS: usize = 20;
        let polls = Rc::new(Cell::new(0));
        block_on(async {
            for polls in std::iter::repeat_n(polls.clone(), TASKS) {
                spawn_background(async move {
                    std::thread::sleep(Duration::from_micros(100));
                    polls.set(polls.get() + 1);
                });
            }
            while let before @ ..TASKS = polls.get() {
                yield_now().await;
                assert!(polls.get() <= before + 1, "{before}, then {}", polls.get());
            }
        });
    }

    #[test]
    fn a_panic_of_the_first_task_drops_the_others_and_leaves_the_thread_usable() {
        let held = Rc::new(());
        let main = async {
            let held = held.clone();
            spawn(async move {
                let _held = held;
                crate::in_background(clock::sleep(Duration::MAX)).await;
            });
            yield_now().await;
            panic!("on purpose");
        };
        let main = std::panic::AssertUnwindSafe(main);
        assert!(std::panic::catch_unwind(|| block_on(main)).is_err());
        assert_eq!(Rc::strong_count(&held), 1);
        assert_eq!(block_on(async { 7 }), 7);
    }

    #[test]
    fn items_that_are_ready_together_give_way_one_by_one() {
        let rounds = block_on(async {
            let (sender, receiver) = oneshot();
            spawn_background(async {
                let item = async |_| {
                    crate::give_way().await;
                    std::thread::sleep(Duration::from_millis(1));
                    clock::round_start()
                };
                sender.send(futures::future::join_all((0..8).map(item)).await).unwrap();
            });
            receiver.await.unwrap()
        });
        assert!(rounds.is_sorted_by(|earlier, later| earlier < later), "{rounds:?}");
    }

    #[test]
    fn a_task_is_in_the_background_only_for_the_work_that_it_names() {
        let seen = async || {
            let before = crate::is_in_background();
            yield_now().await;
            [before, crate::is_in_background()]
        };
        block_on(async {
            assert_eq!(crate::in_background(seen()).await, [true; 2]);
            assert_eq!(seen().await, [false; 2]);
            assert!(task::runnable() == Runnable::Nothing);
        });
    }

    #[test]
    fn a_panic_ends_only_its_task_and_leftovers_are_dropped() {
        let held = Rc::new(Cell::new(0));
        block_on(async {
            let (sender, receiver) = oneshot::<()>();
            let held = held.clone();
            spawn(async move {
                let _sender = sender;
                panic!("on purpose");
            });
            spawn(async move {
                held.set(1);
                clock::sleep(Duration::MAX).await;
            });
            assert!(receiver.await.is_err());
        });
        assert_eq!((held.get(), Rc::strong_count(&held)), (1, 1));
    }
}
