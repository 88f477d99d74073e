//! The bounded queue from the cores to the writer thread.

use std::mem;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use spinetail_runtime::{Condvar, Sender, batch_wakes};

use crate::db::Overlay;
use crate::edit::batch::Batch;
use crate::error::{Fault, Result};

/// In rows, or other operations. When this many wait, more are refused as [`Fault::Busy`].
const CAPACITY: usize = 65_536;

/// A change whose outcome is held back until its batch is durable.
pub(crate) trait Write: Send {
    /// An error means that the batch may hold half a change, and must be undone.
    fn apply(&mut self, batch: &mut Batch) -> Result<()>;
    fn reply(self: Box<Self>, durable: Result<()>);
}

/// Waits for the overlay, as it is once the batch before it is durable.
pub(crate) type Reader = Sender<Result<Arc<Overlay>>>;

pub(crate) fn write<T: Send + 'static>(
    change: impl FnOnce(&mut Batch) -> Result<T> + Send + 'static,
    reply: impl FnOnce(Result<T>) + Send + 'static,
) -> Box<dyn Write> {
    Box::new(PendingWrite { change: Some(change), outcome: Err(Fault::Busy), reply })
}

struct PendingWrite<F, T, R> {
    change: Option<F>,
    outcome: Result<T>,
    reply: R,
}

impl<F, T, R> Write for PendingWrite<F, T, R>
where
    F: FnOnce(&mut Batch) -> Result<T> + Send,
    T: Send,
    R: FnOnce(Result<T>) + Send,
{
    fn apply(&mut self, batch: &mut Batch) -> Result<()> {
        self.outcome = self.change.take().expect("a write is applied once")(batch);
        match &self.outcome {
            Ok(_) | Err(Fault::Rejected(_)) => Ok(()),
            Err(fault) => Err(fault.clone()),
        }
    }

    fn reply(self: Box<Self>, durable: Result<()>) {
        (self.reply)(durable.and(self.outcome));
    }
}

#[derive(Default)]
pub(crate) struct Work {
    pub writes: Vec<Box<dyn Write>>,
    pub readers: Vec<Reader>,
}

impl Work {
    pub(crate) fn is_empty(&self) -> bool {
        self.writes.is_empty() && self.readers.is_empty()
    }

    pub(crate) fn refuse(&mut self, fault: Fault) {
        self.answer_readers(&Err(fault.clone()));
        self.reply(&Err(fault));
    }

    pub(crate) fn answer_readers(&mut self, overlay: &Result<Arc<Overlay>>) {
        // A reader may have gone.
        batch_wakes(|| {
            self.readers.drain(..).for_each(|reader| drop(reader.send(overlay.clone())))
        });
    }

    pub(crate) fn reply(&mut self, durable: &Result<()>) {
        batch_wakes(|| self.writes.drain(..).for_each(|write| write.reply(durable.clone())));
    }
}

#[derive(Default)]
pub(crate) struct Queue {
    state: Mutex<State>,
    arrived: Condvar,
}

#[derive(Default)]
struct State {
    work: Work,
    weight: usize,
    is_closed: bool,
}

impl Queue {
    /// Work that a closed queue drops is seen by its caller as abandoned.
    pub(crate) fn push(&self, weight: usize, add: impl FnOnce(&mut Work)) -> Result<()> {
        let mut state = self.state.lock();
        if state.weight >= CAPACITY {
            return Err(Fault::Busy);
        } else if !state.is_closed {
            state.weight += weight.max(1);
            add(&mut state.work);
        }
        drop(state);
        self.arrived.notify_one();
        Ok(())
    }

    /// Waits for work, at most until `deadline`, and swaps it into the empty `work`.
    /// False once the queue is closed and drained.
    pub(crate) fn take(&self, work: &mut Work, deadline: Option<Instant>) -> bool {
        let mut state = self.state.lock();
        let is_idle = |state: &mut State| state.work.is_empty() && !state.is_closed;
        match deadline {
            Some(deadline) => _ = self.arrived.wait_while_until(&mut state, is_idle, deadline),
            None => self.arrived.wait_while(&mut state, is_idle),
        }
        mem::swap(work, &mut state.work);
        state.weight = 0;
        !(state.is_closed && work.is_empty())
    }

    pub(crate) fn weight(&self) -> usize {
        self.state.lock().weight
    }

    pub(crate) fn close(&self) {
        self.state.lock().is_closed = true;
        self.arrived.notify_one();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_queue_refuses_until_it_is_drained() {
        let queue = Queue::default();
        let push =
            |weight| queue.push(weight, |work| work.readers.push(spinetail_runtime::oneshot().0));
        assert_eq!([push(CAPACITY - 1), push(0), push(1)], [Ok(()), Ok(()), Err(Fault::Busy)]);
        let mut work = Work::default();
        assert!(queue.take(&mut work, None));
        assert_eq!((work.readers.len(), push(1)), (2, Ok(())));
    }
}
