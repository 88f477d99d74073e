//! MD5 for uploads. One stream can't go faster than its chain of dependent steps, so a core
//! hashes its concurrent streams side by side, one to a vector lane.

mod batching;
mod kernel;
mod lanes;
#[cfg(target_arch = "x86_64")]
mod x86;

use bytes::{Buf, Bytes};
use kernel::{BLOCK_BYTES, State};
use spinetail_protocol::Digest;

/// Shorter pieces are hashed at once. Waiting to share a vector with other streams would cost more.
const SHARED_MIN_BYTES: usize = 1024;

/// The digest of one stream.
pub struct Md5 {
    state: State,
    /// Delivers the next state, once the queued piece has been hashed.
    pending: Option<crate::Receiver<State>>,
    /// The bytes after the last whole block.
    tail: Vec<u8>,
    length: u64,
}

impl Default for Md5 {
    fn default() -> Self {
        Self { state: kernel::INITIAL_STATE, pending: None, tail: Vec::new(), length: 0 }
    }
}

impl Md5 {
    /// Waits for the previous piece and queues this one, so the caller can fetch the next meanwhile.
    pub async fn update(&mut self, mut piece: Bytes) {
        self.await_pending().await;
        self.length += piece.len() as u64;
        if !self.tail.is_empty() {
            let count = piece.len().min(BLOCK_BYTES - self.tail.len());
            self.tail.extend_from_slice(&piece[..count]);
            piece.advance(count);
            if self.tail.len() == BLOCK_BYTES {
                kernel::compress(&mut self.state, &std::mem::take(&mut self.tail));
            }
        }
        let whole = piece.len() - piece.len() % BLOCK_BYTES;
        self.tail.extend_from_slice(&piece[whole..]);
        piece.truncate(whole);
        if whole < SHARED_MIN_BYTES {
            kernel::compress(&mut self.state, &piece);
        } else {
            self.pending = Some(lanes::submit(self.state, piece));
        }
    }

    async fn await_pending(&mut self) {
        if let Some(pending) = &mut self.pending {
            self.state = pending.await.expect("the lanes answer every piece");
            self.pending = None;
        }
    }

    pub async fn finish(mut self) -> Digest {
        self.await_pending().await;
        let mut last = [0; 2 * BLOCK_BYTES];
        last[..self.tail.len()].copy_from_slice(&self.tail);
        last[self.tail.len()] = 0x80;
        let end = (self.tail.len() + 9).next_multiple_of(BLOCK_BYTES);
        last[end - 8..end].copy_from_slice(&self.length.wrapping_mul(8).to_le_bytes());
        kernel::compress(&mut self.state, &last[..end]);
        Digest(std::array::from_fn(|at| self.state[at / 4].to_le_bytes()[at % 4]))
    }
}

#[cfg(test)]
mod tests {
    use futures::future::join_all;

    use super::*;

    pub(super) fn noise(seed: usize, len: usize) -> Bytes {
        (0..len).map(|at| ((at + seed).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40) as u8).collect()
    }

    #[test]
    fn any_number_of_streams_in_any_pieces_give_the_reference_digest() {
        let digest = async |stream: usize| {
            let body = noise(stream, stream * stream * 131 + stream % 3 * 55);
            let mut md5 = Md5::default();
            for piece in body.chunks([1, 63, 1025, 70_000, 4096][stream % 5] + stream) {
                md5.update(body.slice_ref(piece)).await;
            }
            assert_eq!(md5.finish().await, Digest::of(&body), "stream {stream}");
        };
        crate::block_on(async {
            join_all((0..40).map(digest)).await;
            digest(38).await;
        });
    }
}
