//! Starting threads that inherit neither their parent's CPU nor its lowered priority.

use std::io;
use std::sync::{LazyLock, mpsc};
use std::thread::{Builder, JoinHandle};

use crate::{host, priority};

/// Gives a thread about a tenth of the scheduler weight that a core has.
const BACKGROUND_NICENESS: i32 = 10;

type SpawnRequest = Box<dyn FnOnce() + Send>;

/// A thread at full priority that starts threads on behalf of lowered ones. A lowered thread's own
/// children would inherit its niceness, and could never get rid of it.
static SPAWNER: LazyLock<Option<mpsc::Sender<SpawnRequest>>> = LazyLock::new(|| {
    let (sender, requests) = mpsc::channel::<SpawnRequest>();
    spawn_thread("spawner", || requests.into_iter().for_each(|run| run())).ok().map(|_| sender)
});

/// Makes this a background thread. It keeps its niceness if the spawner could not be started.
pub(crate) fn lower_this_thread() {
    priority::lower(if SPAWNER.is_some() { BACKGROUND_NICENESS } else { 0 });
}

/// Starts a thread that may run on any of the process's CPUs, even if a pinned core starts it.
pub fn spawn_thread<T: Send + 'static>(
    name: &str,
    body: impl FnOnce() -> T + Send + 'static,
) -> io::Result<JoinHandle<T>> {
    spawn_with(Builder::new().name(name.to_owned()), body)
}

pub(crate) fn spawn_with<T: Send + 'static>(
    builder: Builder,
    body: impl FnOnce() -> T + Send + 'static,
) -> io::Result<JoinHandle<T>> {
    let spawn = move || {
        builder.spawn(|| {
            host::unpin_this_thread();
            priority::take_default_slice();
            body()
        })
    };
    let Some(spawner) = priority::is_lowered().then(|| SPAWNER.as_ref()).flatten() else {
        return spawn();
    };
    let (sender, receiver) = mpsc::channel();
    spawner.send(Box::new(move || drop(sender.send(spawn())))).expect("the spawner never ends");
    receiver.recv().expect("the spawner answers every request")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lowered_thread_starts_threads_that_are_not() {
        let niceness = || rustix::process::getpriority_process(None).unwrap();
        let lowered = move || {
            lower_this_thread();
            (niceness(), spawn_thread("child", niceness).unwrap().join().unwrap())
        };
        let seen = spawn_thread("lowered", lowered).unwrap().join().unwrap();
        assert_eq!(seen, ((niceness() + BACKGROUND_NICENESS).min(19), niceness()));
    }
}
