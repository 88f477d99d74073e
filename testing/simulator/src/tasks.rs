//! The scheduler. It polls one ready task at a time, chosen at random.

use std::cell::{Cell, RefCell};
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Wake, Waker};
use std::time::Duration;

use slab::Slab;

use crate::{Process, clock, random};

/// What a poll costs, so that time passes for a task that keeps yielding.
const POLL_TIME: Duration = Duration::from_micros(2);

pub type Task = Pin<Box<dyn Future<Output = ()>>>;

struct Entry {
    owner: Option<Process>,
    /// `None` while it is being polled.
    task: Option<Task>,
    waker: Waker,
    is_ready: bool,
}

#[derive(Default)]
struct Scheduler {
    entries: Slab<Entry>,
    ready: Vec<usize>,
}

thread_local! {
    static SCHEDULER: RefCell<Scheduler> = RefCell::default();
}

struct TaskWaker(usize);

impl Wake for TaskWaker {
    fn wake(self: Arc<Self>) {
        // A late wake-up may find the key reused, or the thread ending. Both are harmless.
        let _ = SCHEDULER.try_with(|scheduler| {
            let Scheduler { entries, ready } = &mut *scheduler.borrow_mut();
            if let Some(entry) = entries.get_mut(self.0).filter(|entry| !entry.is_ready) {
                entry.is_ready = true;
                ready.push(self.0);
            }
        });
    }
}

/// Starts a task that ends with `owner`, and has its clock and its disk.
pub fn spawn(owner: Option<Process>, task: Task) {
    SCHEDULER.with_borrow_mut(|Scheduler { entries, ready }| {
        let slot = entries.vacant_entry();
        let waker = Arc::new(TaskWaker(slot.key())).into();
        ready.push(slot.key());
        slot.insert(Entry { owner, task: Some(task), waker, is_ready: true });
    });
}

/// Runs `job` in the current process, once its disk has taken its time.
pub fn run_blocking(job: Box<dyn FnOnce()>) {
    let task = async {
        clock::sleep(disk_latency()).await;
        job();
    };
    spawn(Process::current(), Box::pin(task));
}

pub(crate) fn disk_latency() -> Duration {
    let stall_odds = Process::current().map_or(0, |process| process.host.faults.get().stall_odds);
    if random::one_in(stall_odds) {
        crate::record::count("disk stalls");
        random::millis(50..4000)
    } else {
        random::micros(10..1000)
    }
}

/// Runs all tasks until `main` ends. `tick` fires the program's own timers that are due, and tells
/// how long it is until its next.
///
/// # Panics
/// If every task waits and no timer is set.
pub fn run<T: 'static>(
    main: impl Future<Output = T> + 'static,
    tick: impl Fn() -> Option<Duration>,
) -> T {
    let output = Rc::new(Cell::new(None));
    let slot = output.clone();
    spawn(None, Box::pin(async move { slot.set(Some(main.await)) }));
    loop {
        let until_their_timer = tick();
        if let Some(key) = take_ready() {
            poll(key);
            clock::advance(POLL_TIME);
        } else {
            let wait = until_their_timer.into_iter().chain(clock::until_next_timer()).min();
            clock::advance(wait.expect("every task waits for another"));
        }
        if let Some(output) = output.take() {
            return output;
        }
    }
}

fn take_ready() -> Option<usize> {
    SCHEDULER.with_borrow_mut(|Scheduler { ready, .. }| {
        (!ready.is_empty()).then(|| ready.swap_remove(random::index(ready.len())))
    })
}

fn poll(key: usize) {
    let taken = SCHEDULER.with_borrow_mut(|scheduler| {
        let entry = scheduler.entries.get_mut(key)?;
        entry.is_ready = false;
        // A killed process runs no destructors, so its tasks are left as they are.
        let task = entry.task.take_if(|_| entry.owner.as_ref().is_none_or(Process::is_alive))?;
        Some((entry.owner.clone(), task, entry.waker.clone()))
    });
    let Some((owner, mut task, waker)) = taken else { return };
    let unfinished = Process::enter(owner, move || {
        task.as_mut().poll(&mut Context::from_waker(&waker)).is_pending().then_some(task)
    });
    SCHEDULER.with_borrow_mut(|scheduler| match unfinished {
        Some(task) => scheduler.entries[key].task = Some(task),
        None => drop(scheduler.entries.remove(key)),
    });
}

pub(crate) fn forget_all() {
    std::mem::forget(SCHEDULER.take());
}
