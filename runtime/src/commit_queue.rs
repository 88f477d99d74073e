//! The items that wait for a group commit's next batch.

use std::time::Instant;

use crate::clock;
use crate::inbox::{BatchId, Inbox};
use crate::per_core::Padded;
use crate::sync::Mutex;

/// At most one thread at a time, the *committer*, takes batches.
pub(crate) struct CommitQueue<T> {
    inbox: Inbox<(Instant, T)>,
    /// `None` while there is no committer.
    announced: Padded<Mutex<Option<Vec<BatchId>>>>,
}

impl<T> Default for CommitQueue<T> {
    fn default() -> Self {
        Self { inbox: Inbox::default(), announced: Padded::default() }
    }
}

impl<T> CommitQueue<T> {
    /// Returns true if the caller must start a committer.
    #[must_use]
    pub(crate) fn push(&self, item: T) -> bool {
        let announce = |id| {
            let mut announced = self.announced.lock();
            let needs_committer = announced.is_none();
            announced.get_or_insert_default().push(id);
            needs_committer
        };
        self.inbox.push((clock::instant(), item), announce).unwrap_or(false)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.announced.lock().as_ref().is_none_or(Vec::is_empty)
    }

    /// All that waits. `None` if nothing does, and then the caller is no longer the committer.
    ///
    /// If one push returned before another began, their items come in that order, in the same
    /// batch or not.
    pub(crate) fn next_batch(&self) -> Option<impl Iterator<Item = T> + use<T>> {
        let mut items = Vec::new();
        // While this is held, no push to a core's batch that has been taken can return.
        let mut announced = self.announced.lock();
        let ids = announced.take().filter(|ids| !ids.is_empty())?;
        ids.into_iter().for_each(|id| self.inbox.take(id, |batch| items.extend(batch)));
        *announced = Some(Vec::new());
        drop(announced);
        items.sort_by_key(|(pushed_at, _)| *pushed_at);
        Some(items.into_iter().map(|(_, item)| item))
    }
}
