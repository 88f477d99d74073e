//! xxh3 sums over an object's content, which make checking a read cheap.
//!
//! A *block sum* is the 64-bit xxh3 of 16 KiB of content, seeded with the block's number from 0.

use spinetail_runtime::{Buffer, xxh3_of_block};

/// The unit that is hashed. Every buffer of a stream but its last is a whole number of these.
pub(crate) const BLOCK_BYTES: usize = Buffer::SMALL;

/// The sum of each block of `bytes`, which start `offset` bytes into their object.
///
/// A block's number seeds its sum, so blocks that change places are noticed.
pub(crate) fn block_sums(offset: u64, bytes: &[u8]) -> impl Iterator<Item = u64> {
    let numbers = offset / BLOCK_BYTES as u64..;
    bytes.chunks(BLOCK_BYTES).zip(numbers).map(|(block, number)| xxh3_of_block(block, number))
}
