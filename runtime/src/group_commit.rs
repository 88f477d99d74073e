//! Lets concurrent writers, on any core, share one sync.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, OnceLock};

use crate::commit_queue::CommitQueue;
use crate::{Sender, Workers, batch_wakes, oneshot};

/// A sync has failed. The kernel may have dropped the dirty pages, so no later one can be trusted.
#[derive(Clone, Debug, thiserror::Error)]
#[error("a sync failed: {0}")]
pub struct SyncFailed(pub Arc<io::Error>);

type Outcome = Result<(), SyncFailed>;
type SyncBatch<T> = dyn Fn(Vec<T>) -> io::Result<()> + Send + Sync;

/// Runs one sync at a time. Whatever arrives meanwhile forms the next batch. Items keep the
/// order of the calls that brought them, from whichever threads.
pub struct GroupCommit<T> {
    workers: Workers,
    shared: Arc<Shared<T>>,
}

struct Shared<T> {
    sync: Box<SyncBatch<T>>,
    on_idle: Box<dyn Fn() + Send + Sync>,
    waiting: CommitQueue<(T, Sender<Outcome>)>,
    failure: OnceLock<SyncFailed>,
}

impl<T: Send + 'static> GroupCommit<T> {
    /// `sync` makes a batch of items durable, on one of `workers`.
    pub fn new(
        workers: Workers,
        sync: impl Fn(Vec<T>) -> io::Result<()> + Send + Sync + 'static,
    ) -> Self {
        Self::with_idle_hook(workers, sync, || ())
    }

    /// As [`Self::new`]. `on_idle` runs once a batch has succeeded and been answered, if no other
    /// waits. It never runs at the same time as `sync`.
    pub fn with_idle_hook(
        workers: Workers,
        sync: impl Fn(Vec<T>) -> io::Result<()> + Send + Sync + 'static,
        on_idle: impl Fn() + Send + Sync + 'static,
    ) -> Self {
        let shared = Shared {
            sync: Box::new(sync),
            on_idle: Box::new(on_idle),
            waiting: CommitQueue::default(),
            failure: OnceLock::new(),
        };
        Self { workers, shared: Arc::new(shared) }
    }

    /// Joins a sync that starts after this call. Any thread may call it; a core awaits it.
    pub fn commit(&self, item: T) -> impl Future<Output = Outcome> + use<T> {
        let (sender, receiver) = oneshot();
        if self.shared.waiting.push((item, sender)) {
            let shared = self.shared.clone();
            self.workers.start(move || shared.sync_until_idle());
        }
        async { receiver.await.expect("every batch is answered") }
    }

    pub fn failure(&self) -> Option<&SyncFailed> {
        self.shared.failure.get()
    }
}

impl<T> Shared<T> {
    fn sync_until_idle(&self) {
        while let Some(batch) = self.waiting.next_batch() {
            let (items, senders): (Vec<_>, Vec<_>) = batch.unzip();
            self.run_unless_failed(|| (self.sync)(items));
            let outcome = self.failure.get().cloned().map_or(Ok(()), Err);
            batch_wakes(|| {
                senders.into_iter().for_each(|sender| drop(sender.send(outcome.clone())))
            });
            if self.waiting.is_empty() {
                self.run_unless_failed(|| {
                    (self.on_idle)();
                    Ok(())
                });
            }
        }
    }

    fn run_unless_failed(&self, step: impl FnOnce() -> io::Result<()>) {
        let panicked = |_| Err(io::Error::other("it panicked"));
        if self.failure.get().is_none()
            && let Err(error) = catch_unwind(AssertUnwindSafe(step)).unwrap_or_else(panicked)
        {
            self.failure.get_or_init(|| SyncFailed(Arc::new(error)));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use futures::future::join_all;

    use super::*;
    use crate::block_on;

    #[test]
    fn writers_that_arrive_during_a_sync_share_the_next() {
        let (started, batches) = mpsc::sync_channel(0);
        let group = GroupCommit::new(Workers::new("test"), move |batch: Vec<u8>| {
            started.send(batch.clone()).and_then(|()| started.send(batch)).map_err(io::Error::other)
        });
        let first = group.commit(1);
        assert_eq!(batches.recv(), Ok(vec![1]));
        let later = [2, 3, 4].map(|item| group.commit(item));
        assert_eq!(batches.iter().take(3).last(), Some(vec![2, 3, 4]));
        assert!(block_on(join_all([first].into_iter().chain(later))).iter().all(Result::is_ok));
    }

    #[test]
    fn the_idle_hook_runs_only_when_no_batch_waits() {
        let (sender, events) = mpsc::sync_channel(0);
        let of_hook = sender.clone();
        let sync = move |_| (0..2).try_for_each(|_| sender.send("sync")).map_err(io::Error::other);
        let on_idle = move || of_hook.send("idle").unwrap();
        let group = GroupCommit::with_idle_hook(Workers::new("test"), sync, on_idle);
        drop(group.commit(()));
        assert_eq!(events.recv(), Ok("sync"));
        drop(group.commit(()));
        drop(group);
        assert_eq!(Vec::from_iter(events), ["sync", "sync", "sync", "idle"]);
    }

    #[test]
    fn a_failed_sync_is_never_followed_by_a_success() {
        let fail_on_true =
            |batch: Vec<bool>| if batch[0] { Err(io::Error::other("bad disk")) } else { Ok(()) };
        let group = GroupCommit::new(Workers::new("test"), fail_on_true);
        block_on(async {
            assert!(group.commit(false).await.is_ok());
            assert!(group.commit(true).await.is_err());
            assert!(group.commit(false).await.is_err());
        });
    }
}
