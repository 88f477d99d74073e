//! Threads as coroutines: each is a task, and runs only until it waits.
#![allow(unsafe_code)]

use std::cell::Cell;

use corosensei::stack::DefaultStack;
use corosensei::{Coroutine, CoroutineResult, Yielder};

use crate::tasks::{self, Task};
use crate::{Process, clock};

const STACK_BYTES: usize = 2 << 20;

thread_local! {
    /// That of the coroutine which is running.
    static YIELDER: Cell<Option<*const Yielder<(), Task>>> = const { Cell::new(None) };
}

/// Returns once `body` has ended, or has called [`block_on`].
pub fn start(body: Box<dyn FnOnce()>) {
    let stack = DefaultStack::new(STACK_BYTES).expect("a stack can be mapped");
    let mut thread = Coroutine::with_stack(stack, |yielder: &Yielder<(), Task>, ()| {
        YIELDER.set(Some(yielder));
        body();
        YIELDER.set(None);
    });
    let mut state = thread.resume(());
    let rest = async move {
        while let CoroutineResult::Yield(wait) = state {
            wait.await;
            clock::sleep(tasks::disk_latency()).await;
            state = thread.resume(());
        }
    };
    tasks::spawn(Process::current(), Box::pin(rest));
}

/// Suspends the calling thread until `wait` has ended.
pub fn block_on(wait: Task) {
    let yielder = YIELDER.take().expect("only a simulated thread may block");
    // SAFETY: the pointer is set only while its coroutine runs, and the yielder lives as long.
    unsafe { &*yielder }.suspend(wait);
    YIELDER.set(Some(yielder));
}
