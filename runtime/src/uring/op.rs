//! One operation in flight.

use std::future::poll_fn;
use std::io;
use std::marker::PhantomData;
use std::task::Poll;
use std::time::Duration;

use io_uring::squeue;

use super::{Slot, with};
use crate::clock;
use crate::socket_waits::count_socket_wait;

/// An operation, and the things (`K`) that must live as long as the kernel works on it.
pub(crate) struct Op<K: 'static> {
    key: usize,
    /// `None` once the slot is no longer this value's to free.
    kept: Option<K>,
    _on_this_core: PhantomData<*const ()>,
}

fn outcome(result: i32) -> io::Result<usize> {
    match result {
        0.. => Ok(result as usize),
        // Only a deadline cancels an operation that is still awaited.
        _ if result == -libc::ECANCELED => Err(io::ErrorKind::TimedOut.into()),
        _ => Err(io::Error::from_raw_os_error(result.wrapping_neg())),
    }
}

impl<K> Op<K> {
    /// # Safety
    /// All memory that `entry` refers to must be owned by `kept`, and stay in place when `kept`
    /// moves. Its descriptor must be owned by `kept`, or be closed only through this ring.
    pub(crate) unsafe fn start(entry: squeue::Entry, kept: K, timeout: Option<Duration>) -> Self {
        let key = with(|ring| {
            let deadline = timeout.map(clock::coarse_deadline);
            let key = ring.slots.insert(Slot { deadline, ..Slot::default() });
            ring.push(entry.user_data(key as u64));
            key
        });
        Self { key, kept: Some(kept), _on_this_core: PhantomData }
    }

    /// Lets the operation time out early when memory runs short.
    pub(crate) fn mark_as_awaiting_client(&self) {
        with(|ring| ring.slots[self.key].awaits_client_since = Some(clock::round_start()));
    }

    pub(crate) fn is_finished(&self) -> bool {
        with(|ring| ring.slots[self.key].finished)
    }

    /// Asks the kernel to end the operation. Results that it has already produced still arrive.
    fn cancel(&self) {
        with(|ring| ring.cancel(self.key));
    }

    /// The next result of an operation that may have several.
    pub(crate) async fn next(&mut self) -> Option<io::Result<usize>> {
        poll_fn(|context| {
            with(|ring| {
                let slot = &mut ring.slots[self.key];
                match std::mem::replace(&mut slot.result, slot.notice.take()) {
                    Some(result) => Poll::Ready(Some(outcome(result))),
                    None if slot.finished => Poll::Ready(None),
                    None => {
                        // Only operations on sockets have deadlines.
                        if slot.deadline.is_some() {
                            count_socket_wait();
                        }
                        slot.waker = Some(context.waker().clone());
                        Poll::Pending
                    }
                }
            })
        })
        .await
    }

    /// The result of an operation that has just one.
    pub(crate) async fn finish(mut self) -> (io::Result<usize>, K) {
        let result = self.next().await.expect("an operation has a result");
        assert!(
            with(|ring| ring.slots.remove(self.key)).finished,
            "the operation has more results"
        );
        (result, self.kept.take().expect("set until now"))
    }

    /// Lets the operation finish with nobody awaiting it. `observe` gets its remaining raw results.
    pub(crate) fn detach(&mut self, mut observe: impl FnMut(i32) + 'static) {
        let Some(kept) = self.kept.take() else { return };
        let unclaimed = with(|ring| {
            let slot = &mut ring.slots[self.key];
            slot.result.take().into_iter().chain(slot.notice.take()).for_each(&mut observe);
            if slot.finished {
                ring.slots.remove(self.key);
                return Some(kept);
            }
            slot.waker = None;
            slot.deadline = None;
            slot.detached = Some(Box::new(move |result| {
                let _ = &kept;
                observe(result);
            }));
            None
        });
        drop(unclaimed);
    }
}

impl<K> Drop for Op<K> {
    fn drop(&mut self) {
        if self.kept.is_some() && !self.is_finished() {
            self.cancel();
        }
        self.detach(drop);
    }
}
