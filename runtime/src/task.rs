//! A core's tasks, in the foreground and in the background.
//!
//! glommio divides the core between two tasks of its own, in queues with different shares: the
//! event loop, which also polls the foreground tasks, and one that polls the background tasks. Ours
//! are not glommio's tasks, for three reasons. Starting one of those takes a lock that all cores
//! share. Their wakers can't end a sleep in our io_uring. And their reference count can overflow.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

use futures::future::LocalBoxFuture;
use glommio::{Latency, Shares};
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
/// The key of the core's first task. It may borrow, so the event loop keeps it and polls it.
const MAIN: usize = 0;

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

struct Task {
    future: LocalBoxFuture<'static, ()>,
    waker: Waker,
}

struct Entry {
    queue: Queue,
    is_woken: bool,
    /// `None` while it is polled, and for [`MAIN`].
    task: Option<Task>,
}

struct Scheduler {
    wake_queue: Arc<WakeQueue>,
    tasks: Slab<Entry>,
    /// The keys of the woken tasks, by queue.
    ready: [VecDeque<usize>; 2],
    yielded: Vec<Waker>,
    /// The event loop offers one time slice in each round, so that it never waits for two.
    is_slice_offered: bool,
    /// Set while [`run_background`] waits for an offer.
    background_waker: Option<Waker>,
    /// Set while the event loop waits for the end of a background time slice.
    event_loop_waker: Option<Waker>,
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
    /// Adds a task that is ready to run, and returns its key and its waker.
    fn insert(&mut self, queue: Queue) -> (usize, Waker) {
        let key = self.tasks.insert(Entry { queue, is_woken: false, task: None });
        self.wake(key);
        (key, Arc::new(TaskWaker { wake_queue: self.wake_queue.clone(), key }).into())
    }

    fn wake(&mut self, key: usize) {
        // A late wake-up may find the key gone or reused. A needless poll is harmless.
        let Some(entry) = self.tasks.get_mut(key).filter(|entry| !entry.is_woken) else { return };
        entry.is_woken = true;
        let queue = if key == MAIN { Queue::Foreground } else { entry.queue };
        self.ready[queue as usize].push_back(key);
    }

    /// Takes the next key of `queue`, and makes its task the running one. `None` if that task has
    /// ended since it was woken.
    fn begin_next(&mut self, queue: Queue) -> Option<(usize, Option<Task>)> {
        let key = self.ready[queue as usize].pop_front()?;
        let entry = self.tasks.get_mut(key).filter(|entry| entry.is_woken)?;
        entry.is_woken = false;
        RUNNING_TASK.set(key);
        TIME_SLICE_START.set((entry.queue == Queue::Background).then(clock::instant));
        Some((key, entry.task.take()))
    }

    fn ready_count(&self, queue: Queue) -> usize {
        self.ready[queue as usize].len()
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

/// This thread's scheduler. Dropping it drops every task.
pub(crate) struct Installed {
    main_waker: Waker,
    background: Option<glommio::Task<()>>,
}

/// Call this on a glommio executor.
pub(crate) fn install(wake_queue: Arc<WakeQueue>) -> Installed {
    let mut scheduler = Scheduler {
        wake_queue,
        tasks: Slab::new(),
        ready: Default::default(),
        yielded: Vec::new(),
        is_slice_offered: false,
        background_waker: None,
        event_loop_waker: None,
    };
    let (key, main_waker) = scheduler.insert(Queue::Foreground);
    assert_eq!(key, MAIN);
    SCHEDULER.set(Some(scheduler));
    let shares = Shares::Static(BACKGROUND_SHARES);
    let queue = glommio::executor().create_task_queue(shares, Latency::NotImportant, "background");
    let background = glommio::spawn_local_into(run_background(), queue).expect("the queue is new");
    Installed { main_waker, background: Some(background) }
}

impl Installed {
    /// Polls the foreground tasks that are ready now. Returns `main`'s output if it has ended.
    pub(crate) fn run_foreground<F: Future>(&self, mut main: Pin<&mut F>) -> Option<F::Output> {
        for _ in 0..with(|scheduler| scheduler.ready_count(Queue::Foreground)) {
            match with(|scheduler| scheduler.begin_next(Queue::Foreground)) {
                None => {}
                Some((key, Some(task))) => poll(key, task),
                Some((_, None)) => {
                    let mut context = Context::from_waker(&self.main_waker);
                    if let Poll::Ready(output) = main.as_mut().poll(&mut context) {
                        return Some(output);
                    }
                }
            }
        }
        None
    }

    /// Ends glommio's second task, which the executor would otherwise leak.
    pub(crate) async fn stop(mut self) {
        if let Some(background) = self.background.take() {
            background.cancel().await;
        }
    }
}

impl Drop for Installed {
    fn drop(&mut self) {
        // A task may wake or start others as it is dropped.
        while let tasks = with(|scheduler| std::mem::take(&mut scheduler.tasks))
            && !tasks.is_empty()
        {
            drop(tasks);
        }
        TIME_SLICE_START.set(None);
        drop(SCHEDULER.take());
    }
}

fn poll(key: usize, mut task: Task) {
    let poll = || task.future.as_mut().poll(&mut Context::from_waker(&task.waker));
    // The panic hook has reported a panic, and the other tasks carry on.
    if let Ok(Poll::Pending) = catch_unwind(AssertUnwindSafe(poll)) {
        with(|scheduler| scheduler.tasks[key].task = Some(task));
    } else {
        drop(task);
        with(|scheduler| scheduler.tasks.remove(key));
    }
}

/// Polls background tasks for one time slice at a time, however many are ready.
async fn run_background() {
    loop {
        poll_fn(|context| {
            with(|scheduler| {
                if std::mem::take(&mut scheduler.is_slice_offered) {
                    return Poll::Ready(());
                }
                scheduler.background_waker = Some(context.waker().clone());
                Poll::Pending
            })
        })
        .await;
        let started = clock::instant();
        while with(|scheduler| scheduler.ready_count(Queue::Background)) > 0 {
            if let Some((key, Some(task))) = with(|it| it.begin_next(Queue::Background)) {
                poll(key, task);
            }
            if clock::instant() - started >= BACKGROUND_TIME_SLICE {
                break;
            }
        }
        with(|scheduler| scheduler.event_loop_waker.take()).into_iter().for_each(Waker::wake);
        // This is done even with nothing left to run, since glommio forgets what a queue has used
        // once that queue is empty.
        glommio::executor().yield_task_queue_now().await;
    }
}

pub(crate) fn runnable() -> Runnable {
    match with(|scheduler| scheduler.ready.each_ref().map(VecDeque::len)) {
        [0, 0] => Runnable::Nothing,
        [0, _] => Runnable::OnlyBackground,
        _ => Runnable::Foreground,
    }
}

/// Lets the background tasks have a time slice if their share allows it, or if `is_idle`.
pub(crate) async fn offer_to_background(is_idle: bool) {
    let has_ready_tasks = with(|scheduler| {
        let has_ready_tasks = scheduler.ready_count(Queue::Background) > 0;
        scheduler.is_slice_offered = has_ready_tasks;
        scheduler.background_waker.take_if(|_| has_ready_tasks).into_iter().for_each(Waker::wake);
        has_ready_tasks
    });
    if !(is_idle && has_ready_tasks) {
        return glommio::executor().yield_task_queue_now().await;
    }
    let mut has_waited = false;
    poll_fn(|context| {
        if std::mem::replace(&mut has_waited, true) {
            return Poll::Ready(());
        }
        with(|scheduler| scheduler.event_loop_waker = Some(context.waker().clone()));
        Poll::Pending
    })
    .await;
}

fn spawn_into(queue: Queue, future: impl Future<Output = ()> + 'static) {
    let future = Box::pin(future);
    #[cfg(feature = "simulation")]
    if let Some(world) = crate::world::world() {
        return world.spawn(future);
    }
    with(|scheduler| {
        let (key, waker) = scheduler.insert(queue);
        scheduler.tasks[key].task = Some(Task { future, waker });
    });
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
            // The entry is gone if the core is stopping.
            with(|it| it.tasks.get_mut(self.0).map(|entry| entry.queue = Queue::Foreground));
            TIME_SLICE_START.set(None);
        }
    }
    let _demotion = (SCHEDULER.with_borrow(Option::is_some) && !is_in_background()).then(|| {
        with(|scheduler| scheduler.tasks[RUNNING_TASK.get()].queue = Queue::Background);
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
