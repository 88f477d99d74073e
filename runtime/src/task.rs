//! A core's tasks, in the foreground and in the background.
//!
//! Each task gets a waker of ours that wraps glommio's. So the core knows exactly when it may sleep
//! in its own io_uring. It also means that each task has only one glommio waker, which matters
//! because their reference count can overflow.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

use futures::FutureExt;
use glommio::{Latency, Shares, TaskQueueHandle};
use slab::Slab;

use crate::clock;
use crate::wake_queue::WakeQueue;

/// The background queue's CPU shares. The foreground queue has 1,000.
const BACKGROUND_SHARES: usize = 100;
/// The longest that a background task should keep a request waiting for the core.
const BACKGROUND_TIME_SLICE: Duration = Duration::from_micros(50);
/// Bounds [`give_way`], so that a task still advances if it uses a whole time slice before each
/// item.
const MAX_YIELDS_IN_A_ROW: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Queue {
    Foreground,
    Background,
}

#[derive(PartialEq, Eq)]
pub(crate) enum Runnable {
    Nothing,
    OnlyBackground,
    Foreground,
}

struct Entry {
    queue: Queue,
    woken: bool,
    /// glommio's waker, known from the first poll.
    waker: Option<Waker>,
}

struct Scheduler {
    wake_queue: Arc<WakeQueue>,
    handles: [TaskQueueHandle; 2],
    tasks: Slab<Entry>,
    woken_count: [usize; 2],
    yielded: Vec<Waker>,
    stopping: bool,
}

thread_local! {
    static SCHEDULER: RefCell<Option<Scheduler>> = const { RefCell::new(None) };
    /// When the running task got the core, if it is a background task.
    static TIME_SLICE_START: Cell<Option<Instant>> = const { Cell::new(None) };
    static RUNNING_TASK: Cell<usize> = const { Cell::new(0) };
}

fn with<T>(act: impl FnOnce(&mut Scheduler) -> T) -> T {
    SCHEDULER
        .with_borrow_mut(|scheduler| act(scheduler.as_mut().expect("this thread is not a core")))
}

impl Scheduler {
    fn wake(&mut self, key: usize) {
        // A late wake-up may find the key gone or reused. A needless poll is harmless.
        let Some(entry) = self.tasks.get_mut(key).filter(|entry| !entry.woken) else { return };
        entry.woken = true;
        self.woken_count[entry.queue as usize] += 1;
        entry.waker.iter().for_each(Waker::wake_by_ref);
    }

    fn move_to(&mut self, key: usize, queue: Queue) {
        let entry = &mut self.tasks[key];
        self.woken_count[entry.queue as usize] -= usize::from(entry.woken);
        self.woken_count[queue as usize] += usize::from(entry.woken);
        entry.queue = queue;
    }

    fn take_wake(&mut self, key: usize) -> bool {
        let entry = &mut self.tasks[key];
        self.woken_count[entry.queue as usize] -= usize::from(entry.woken);
        std::mem::take(&mut entry.woken)
    }
}

struct TaskWaker {
    wake_queue: Arc<WakeQueue>,
    key: usize,
}

impl Wake for TaskWaker {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        let woken_here = SCHEDULER.try_with(|scheduler| {
            let mut scheduler = scheduler.borrow_mut();
            scheduler
                .as_mut()
                .filter(|here| Arc::ptr_eq(&here.wake_queue, &self.wake_queue))
                .map(|here| here.wake(self.key))
        });
        if woken_here.ok().flatten().is_none() {
            self.wake_queue.push(self.key);
        }
    }
}

/// Removes a task's entry however the task ends.
struct Registration(usize);

impl Drop for Registration {
    fn drop(&mut self) {
        let entry = with(|scheduler| {
            scheduler.take_wake(self.0);
            scheduler.tasks.remove(self.0)
        });
        drop(entry);
    }
}

/// `future` under our waker. It gives `None` if the core stops first.
fn track<F: Future>(queue: Queue, future: F) -> impl Future<Output = Option<F::Output>> {
    let (key, wake_queue) = with(|scheduler| {
        let key = scheduler.tasks.insert(Entry { queue, woken: false, waker: None });
        scheduler.wake(key);
        (key, scheduler.wake_queue.clone())
    });
    let registration = Registration(key);
    async move {
        let _registration = registration;
        let waker = Waker::from(Arc::new(TaskWaker { wake_queue, key }));
        let mut future = pin!(future);
        poll_fn(|outer| {
            let (stopping, woken, queue) = with(|scheduler| {
                scheduler.tasks[key].waker.get_or_insert_with(|| outer.waker().clone());
                (scheduler.stopping, scheduler.take_wake(key), scheduler.tasks[key].queue)
            });
            match (stopping, woken) {
                (true, _) => Poll::Ready(None),
                (false, true) => {
                    RUNNING_TASK.set(key);
                    TIME_SLICE_START.set((queue == Queue::Background).then(clock::instant));
                    future.as_mut().poll(&mut Context::from_waker(&waker)).map(Some)
                }
                (false, false) => Poll::Pending,
            }
        })
        .await
    }
}

/// Sets this thread's scheduler up, with `main` as its first task.
pub(crate) fn install<F: Future>(
    wake_queue: Arc<WakeQueue>,
    main: F,
) -> impl Future<Output = Option<F::Output>> {
    let executor = glommio::executor();
    let shares = Shares::Static(BACKGROUND_SHARES);
    let background = executor.create_task_queue(shares, Latency::NotImportant, "background");
    SCHEDULER.set(Some(Scheduler {
        wake_queue,
        handles: [executor.current_task_queue(), background],
        tasks: Slab::new(),
        woken_count: [0; 2],
        yielded: Vec::new(),
        stopping: false,
    }));
    track(Queue::Foreground, main)
}

/// Drops every task, and then the scheduler.
pub(crate) async fn drop_all() {
    with(|scheduler| {
        scheduler.stopping = true;
        let keys: Vec<_> = scheduler.tasks.iter().map(|(key, _)| key).collect();
        keys.into_iter().for_each(|key| scheduler.wake(key));
    });
    while with(|scheduler| !scheduler.tasks.is_empty()) {
        run_round().await;
    }
    TIME_SLICE_START.set(None);
    drop(SCHEDULER.take());
}

pub(crate) fn runnable() -> Runnable {
    match with(|scheduler| scheduler.woken_count) {
        [0, 0] => Runnable::Nothing,
        [0, _] => Runnable::OnlyBackground,
        _ => Runnable::Foreground,
    }
}

/// Returns once the tasks that are ready have had their turn.
pub(crate) async fn run_round() {
    if runnable() == Runnable::OnlyBackground {
        // By waiting in the background queue, we give its tasks all the idle time, not only their
        // share.
        let handle = with(|scheduler| scheduler.handles[Queue::Background as usize]);
        glommio::spawn_local_into(async {}, handle).expect("the queue is never removed").await;
    } else {
        glommio::executor().yield_task_queue_now().await;
    }
}

fn spawn_into(queue: Queue, future: impl Future<Output = ()> + 'static) {
    #[cfg(feature = "simulation")]
    if let Some(world) = crate::world::world() {
        return world.spawn(Box::pin(future));
    }
    // The panic hook has reported it; the other tasks carry on.
    let task = track(queue, AssertUnwindSafe(Box::pin(future)).catch_unwind().map(drop));
    let handle = with(|scheduler| scheduler.handles[queue as usize]);
    glommio::spawn_local_into(task, handle).expect("the queue is never removed").detach();
}

/// False on a thread that is not a core.
pub fn is_in_background() -> bool {
    TIME_SLICE_START.get().is_some()
}

/// Starts a task on this core, in the caller's queue.
pub fn spawn(future: impl Future<Output = ()> + 'static) {
    spawn_into(if is_in_background() { Queue::Background } else { Queue::Foreground }, future);
}

/// Starts a task that gets a small share of a busy core, and all of an idle one.
pub fn spawn_background(future: impl Future<Output = ()> + 'static) {
    spawn_into(Queue::Background, future);
}

/// Treats the calling task as a background task while it awaits `work`. This is for a request that
/// is part of a peer's job. It then yields as background tasks do, and uses their worker threads.
pub async fn in_background<T>(work: impl Future<Output = T>) -> T {
    struct Demotion(usize);
    impl Drop for Demotion {
        fn drop(&mut self) {
            with(|scheduler| scheduler.move_to(self.0, Queue::Foreground));
            TIME_SLICE_START.set(None);
        }
    }
    let _demotion = (SCHEDULER.with_borrow(Option::is_some) && !is_in_background()).then(|| {
        with(|scheduler| scheduler.move_to(RUNNING_TASK.get(), Queue::Background));
        TIME_SLICE_START.set(Some(clock::instant()));
        Demotion(RUNNING_TASK.get())
    });
    work.await
}

/// Lets the core do its I/O and run other tasks. Long computations call this every so often.
pub async fn yield_now() {
    let mut yielded = false;
    poll_fn(|context| {
        if std::mem::replace(&mut yielded, true) {
            return Poll::Ready(());
        }
        #[cfg(feature = "simulation")]
        if crate::world::world().is_some() {
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        with(|scheduler| scheduler.yielded.push(context.waker().clone()));
        Poll::Pending
    })
    .await;
}

/// Yields if a background task has had the core for a while, and costs next to nothing otherwise.
/// A job calls it for each item, since a batch of them may all be ready at once.
pub async fn give_way() {
    let is_due =
        || TIME_SLICE_START.get().is_some_and(|it| clock::instant() - it > BACKGROUND_TIME_SLICE);
    // Items that yielded together are woken together, so each checks the time slice again.
    for _ in (0..MAX_YIELDS_IN_A_ROW).take_while(|_| is_due()) {
        yield_now().await;
    }
}

pub(crate) fn wake_queued(wake_queue: &WakeQueue) {
    with(|scheduler| wake_queue.drain().for_each(|key| scheduler.wake(key)));
}

pub(crate) fn wake_yielded() {
    with(|scheduler| std::mem::take(&mut scheduler.yielded)).into_iter().for_each(Waker::wake);
}

/// For work that requests depend on, whoever happens to start it.
pub(crate) fn spawn_foreground(future: impl Future<Output = ()> + 'static) {
    #[cfg(feature = "simulation")]
    if let Some(world) = crate::world::world() {
        return world.spawn_shared(Box::pin(future));
    }
    spawn_into(Queue::Foreground, future);
}
