//! The core's queue of pieces to hash, and the task that feeds them to the lanes.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::sync::LazyLock;
use std::time::Instant;

use bytes::{Buf, Bytes};
use smallvec::SmallVec;

use super::batching::Batching;
use super::kernel::{BLOCK_BYTES, Kernel, MAX_LANES, PORTABLE, State};
use crate::task::{self, Runnable};
use crate::{Receiver, Sender, clock};

/// How far each lane advances before the core does its I/O, which lets more streams join. It is not
/// a multiple of the page size, so that streams that join later use other sets of the CPU's cache.
const SLICE_BYTES: usize = (64 << 10) + 5 * BLOCK_BYTES;

/// The kernels that this CPU can run, narrowest first. Of two with the same width, the faster is
/// first.
static KERNELS: LazyLock<Vec<Kernel>> = LazyLock::new(|| {
    let kernels = PORTABLE.into_iter();
    #[cfg(target_arch = "x86_64")]
    let kernels = kernels.chain(super::x86::kernels());
    kernels.collect()
});

struct Piece {
    state: State,
    blocks: Bytes,
    done: Sender<State>,
}

#[derive(Default)]
struct Queue {
    pieces: VecDeque<Piece>,
    batching: Batching,
    has_task: bool,
}

thread_local! {
    static QUEUE: RefCell<Queue> = RefCell::default();
}

/// Empties the queue however the hashing task ends.
struct Running;

impl Drop for Running {
    fn drop(&mut self) {
        QUEUE.with_borrow_mut(|queue| {
            queue.pieces.clear();
            queue.has_task = false;
        });
    }
}

pub(super) fn submit(state: State, blocks: Bytes) -> Receiver<State> {
    let (done, receiver) = crate::oneshot();
    let has_task = QUEUE.with_borrow_mut(|queue| {
        queue.batching.note_arrival(queue.pieces.len(), clock::instant());
        queue.pieces.push_back(Piece { state, blocks, done });
        std::mem::replace(&mut queue.has_task, true)
    });
    if !has_task {
        task::spawn_foreground(hash_queue(Running));
    }
    receiver
}

async fn hash_queue(_running: Running) {
    loop {
        wait_for_more_pieces().await;
        if !QUEUE.with_borrow_mut(Queue::hash_slice) {
            return;
        }
        crate::yield_now().await;
    }
}

/// Puts other work first while it may bring more pieces. An idle CPU hashes whatever there is.
async fn wait_for_more_pieces() {
    #[cfg(feature = "simulation")]
    if crate::world::world().is_some() {
        return;
    }
    let since = clock::instant();
    while QUEUE.with_borrow(|queue| queue.is_worth_waiting(since)) {
        crate::yield_now().await;
        if task::runnable() != Runnable::Foreground {
            return;
        }
    }
}

fn widest_kernel() -> Kernel {
    KERNELS[KERNELS.len() - 1]
}

/// The narrowest kernel that fits `streams`, since a wider one is slower for each lane.
fn kernel_for(streams: usize) -> Kernel {
    let lanes = streams.min(widest_kernel().lanes);
    KERNELS.iter().copied().find(|kernel| kernel.lanes >= lanes).unwrap_or(PORTABLE[0])
}

impl Queue {
    fn is_worth_waiting(&self, since: Instant) -> bool {
        let Some(oldest) = self.pieces.front() else { return false };
        self.pieces.len() < widest_kernel().lanes
            && self.batching.is_worth_waiting(oldest.blocks.len(), since, clock::instant())
    }

    /// Returns whether any work is left.
    fn hash_slice(&mut self) -> bool {
        let mut budget = SLICE_BYTES;
        let mut min_streams = 1;
        while budget > 0 && self.pieces.len() >= min_streams {
            let kernel = kernel_for(self.pieces.len());
            let streams = kernel.lanes.min(self.pieces.len());
            budget -= self.advance(kernel, streams, budget);
            // Emptier lanes than these may be worth a wait.
            min_streams = streams;
        }
        !self.pieces.is_empty()
    }

    /// Hashes up to `max_bytes` of each of the first `streams` pieces. Returns how many.
    fn advance(&mut self, kernel: Kernel, streams: usize, max_bytes: usize) -> usize {
        let pieces = || self.pieces.iter().take(streams);
        let step = pieces().map(|piece| piece.blocks.len()).fold(max_bytes, usize::min);
        let mut states: SmallVec<[State; MAX_LANES]> = pieces().map(|piece| piece.state).collect();
        let inputs: SmallVec<[&[u8]; MAX_LANES]> =
            pieces().map(|piece| &piece.blocks[..step]).collect();
        (kernel.compress)(&mut states, &inputs);
        drop(inputs);
        for state in states {
            let mut piece = self.pieces.pop_front().expect("each state is a piece's");
            piece.blocks.advance(step);
            if piece.blocks.is_empty() {
                // The upload may have been abandoned.
                let _ = piece.done.send(state);
            } else {
                self.pieces.push_back(Piece { state, ..piece });
            }
        }
        step
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::md5::kernel;
    use crate::md5::tests::noise;

    #[test]
    fn a_slice_ends_when_the_lanes_would_run_emptier() {
        let mut queue = Queue::default();
        for bytes in [1024, 4096] {
            let done = crate::oneshot().0;
            queue.pieces.push_back(Piece { state: [0; 4], blocks: noise(0, bytes), done });
        }
        assert!(queue.hash_slice());
        assert_eq!(Vec::from_iter(queue.pieces.iter().map(|piece| piece.blocks.len())), [3072]);
        assert!(!queue.hash_slice());
    }

    #[test]
    fn every_kernel_agrees_with_the_portable_one_at_every_occupancy() {
        for kernel in KERNELS.iter() {
            for used in 1..=kernel.lanes {
                let inputs: Vec<_> = (0..used).map(|lane| noise(lane * 1000, 192)).collect();
                let mut states: Vec<State> =
                    (0..used as u32).map(|lane| [lane, 1, 2, !lane]).collect();
                let mut expected = states.clone();
                expected
                    .iter_mut()
                    .zip(&inputs)
                    .for_each(|(state, input)| kernel::compress(state, input));
                (kernel.compress)(
                    &mut states,
                    &inputs.iter().map(|input| &input[..]).collect::<Vec<_>>(),
                );
                assert_eq!(states, expected, "{used} of {} lanes", kernel.lanes);
            }
        }
    }
}
