//! The core's queue of pieces to hash, and the task that feeds them to the lanes.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::sync::LazyLock;

use bytes::{Buf, Bytes};

use super::kernel::{self, BLOCK_BYTES, State};
use crate::{Receiver, Sender};

/// How far each lane advances before the core does its I/O, which lets more streams join. It is not
/// a multiple of the page size, so that streams that join later use other sets of the CPU's cache.
const SLICE_BYTES: usize = (64 << 10) + 5 * BLOCK_BYTES;

/// A way to advance several streams by equally many blocks.
#[derive(Clone, Copy)]
pub(super) struct Kernel {
    pub(super) lanes: usize,
    pub(super) compress: fn(&mut [State], &[&[u8]]),
}

const PORTABLE: Kernel =
    Kernel { lanes: 1, compress: |states, inputs| kernel::compress(&mut states[0], inputs[0]) };

/// The kernels that this CPU can run, narrowest first. Of two with the same width, the faster is
/// first.
static KERNELS: LazyLock<Vec<Kernel>> = LazyLock::new(|| {
    let kernels = [PORTABLE].into_iter();
    #[cfg(target_arch = "x86_64")]
    let kernels = kernels.chain(super::x86::kernels());
    kernels.collect()
});

struct Piece {
    state: State,
    blocks: Bytes,
    done: Sender<State>,
}

thread_local! {
    /// `None` while the hashing task is not running.
    static QUEUE: RefCell<Option<VecDeque<Piece>>> = const { RefCell::new(None) };
}

/// Empties the queue however the hashing task ends.
struct Running;

impl Drop for Running {
    fn drop(&mut self) {
        QUEUE.take();
    }
}

pub(super) fn submit(state: State, blocks: Bytes) -> Receiver<State> {
    let (done, receiver) = crate::oneshot();
    if QUEUE.with_borrow(Option::is_none) {
        let running = Running;
        crate::task::spawn_foreground(async move {
            let _running = running;
            while QUEUE.with_borrow_mut(|queue| queue.as_mut().is_some_and(hash_slice)) {
                crate::yield_now().await;
            }
        });
    }
    QUEUE.with_borrow_mut(|queue| {
        queue.get_or_insert_default().push_back(Piece { state, blocks, done })
    });
    receiver
}

/// The narrowest kernel that fits `streams`, since a wider one is slower for each lane.
fn kernel_for(streams: usize) -> Kernel {
    let lanes = streams.min(KERNELS[KERNELS.len() - 1].lanes);
    KERNELS.iter().copied().find(|kernel| kernel.lanes >= lanes).unwrap_or(PORTABLE)
}

/// Returns whether any work is left.
fn hash_slice(queue: &mut VecDeque<Piece>) -> bool {
    let mut budget = SLICE_BYTES;
    while budget > 0 && !queue.is_empty() {
        let kernel = kernel_for(queue.len());
        let mut pieces: Vec<_> = queue.drain(..kernel.lanes.min(queue.len())).collect();
        let step = pieces.iter().map(|piece| piece.blocks.len()).fold(budget, usize::min);
        let mut states: Vec<_> = pieces.iter().map(|piece| piece.state).collect();
        let inputs: Vec<_> = pieces.iter().map(|piece| &piece.blocks[..step]).collect();
        (kernel.compress)(&mut states, &inputs);
        budget -= step;
        for (mut piece, state) in pieces.drain(..).zip(states) {
            piece.blocks.advance(step);
            if piece.blocks.is_empty() {
                // The upload may have been abandoned.
                let _ = piece.done.send(state);
            } else {
                queue.push_back(Piece { state, ..piece });
            }
        }
    }
    !queue.is_empty()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::md5::tests::noise;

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
