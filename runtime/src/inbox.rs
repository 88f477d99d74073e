//! Items that any core sends to one owner, in batches.
//!
//! A core adds to a batch of its own, and tells the owner only of the first item. So the owner's
//! lock is taken once for a batch, and batches grow as the owner gets busier.

use std::vec::Drain;

use crate::core_slot;
use crate::per_core::PerCore;
use crate::sync::Mutex;

pub(crate) struct Inbox<T>(PerCore<Mutex<Vec<T>>>);

/// The right to take a batch. Each batch that is not empty has exactly one.
pub(crate) struct BatchId(usize);

impl<T> Default for Inbox<T> {
    fn default() -> Self {
        Self(PerCore::default())
    }
}

impl<T> Inbox<T> {
    /// Adds `item` to this core's batch. If that starts a batch, `announce` must pass its id to the
    /// owner.
    ///
    /// `announce` runs under the batch's lock, so the owner knows of every item whose push has
    /// returned. It may take a lock that the owner holds while it takes batches: the owner can't be
    /// waiting for this batch, whose id it lacks.
    pub(crate) fn push<R>(&self, item: T, announce: impl FnOnce(BatchId) -> R) -> Option<R> {
        let slot = core_slot::own();
        let mut batch = self.0.in_slot(slot).lock();
        batch.push(item);
        (batch.len() == 1).then(|| announce(BatchId(slot)))
    }

    /// Passes the batch's items to `receive`, in the order in which they were pushed.
    pub(crate) fn take(&self, id: BatchId, receive: impl FnOnce(Drain<'_, T>)) {
        receive(self.0.in_slot(id.0).lock().drain(..));
    }

    pub(crate) fn len_of(&self, id: &BatchId) -> usize {
        self.0.in_slot(id.0).lock().len()
    }
}
