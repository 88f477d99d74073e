//! Lets concurrent writers, on any core, share one sync.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use crate::{Sender, Workers, batch_wakes, oneshot};

/// A sync has failed. The kernel may have dropped the dirty pages, so no later one can be trusted.
#[derive(Clone, Debug, thiserror::Error)]
#[error("a sync failed: {0}")]
pub struct SyncFailed(pub Arc<io::Error>);

type Outcome = Result<(), SyncFailed>;
type Batch<T> = Vec<(T, Sender<Outcome>)>;
type SyncBatch<T> = dyn Fn(Vec<T>) -> io::Result<()> + Send + Sync;

/// Runs one sync at a time. Whatever arrives meanwhile forms the next batch.
pub struct GroupCommit<T> {
    workers: Workers,
    shared: Arc<Shared<T>>,
}

struct Shared<T> {
    sync: Box<SyncBatch<T>>,
    /// `None` while no sync is under way.
    waiting: Mutex<Option<Batch<T>>>,
    failure: OnceLock<SyncFailed>,
}

impl<T: Send + 'static> GroupCommit<T> {
    /// `sync` makes a batch of items durable, on one of `workers`.
    pub fn new(
        workers: Workers,
        sync: impl Fn(Vec<T>) -> io::Result<()> + Send + Sync + 'static,
    ) -> Self {
        let shared =
            Shared { sync: Box::new(sync), waiting: Mutex::new(None), failure: OnceLock::new() };
        Self { workers, shared: Arc::new(shared) }
    }

    /// Joins a sync that starts after this call. Any thread may call it; a core awaits it.
    pub fn commit(&self, item: T) -> impl Future<Output = Outcome> + use<T> {
        let (sender, receiver) = oneshot();
        let mut waiting = self.shared.waiting.lock();
        if waiting.is_none() {
            let shared = self.shared.clone();
            self.workers.start(move || shared.sync_until_idle());
        }
        waiting.get_or_insert_default().push((item, sender));
        async { receiver.await.expect("every batch is answered") }
    }

    pub fn failure(&self) -> Option<&SyncFailed> {
        self.shared.failure.get()
    }
}

impl<T> Shared<T> {
    fn next_batch(&self) -> Option<Batch<T>> {
        let mut waiting = self.waiting.lock();
        let batch = waiting.take().filter(|batch| !batch.is_empty())?;
        *waiting = Some(Vec::new());
        Some(batch)
    }

    fn sync_until_idle(&self) {
        while let Some(batch) = self.next_batch() {
            let (items, senders): (Vec<_>, Vec<_>) = batch.into_iter().unzip();
            if self.failure.get().is_none() {
                let synced = catch_unwind(AssertUnwindSafe(|| (self.sync)(items)));
                if let Err(error) = synced.unwrap_or_else(|_| Err(io::Error::other("it panicked")))
                {
                    self.failure.get_or_init(|| SyncFailed(Arc::new(error)));
                }
            }
            let outcome = self.failure.get().cloned().map_or(Ok(()), Err);
            batch_wakes(|| {
                senders.into_iter().for_each(|sender| drop(sender.send(outcome.clone())))
            });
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
