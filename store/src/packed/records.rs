//! Records on their way to a volume, in memory that is aligned for a direct write. No I/O.

use spinetail_runtime::Buffer;

use crate::device::direct_io::Alignment;

pub(super) struct RecordBuffer {
    /// Starts with up to a page of filler, so that the first block is aligned.
    pub(super) bytes: Vec<u8>,
    filler_bytes: usize,
    /// The offset of the first block in the volume.
    pub(super) start: u64,
}

impl RecordBuffer {
    /// For the blocks from `start` on. Beyond `capacity` it grows, but may then lose its alignment.
    pub(super) fn new(start: u64, capacity: u64) -> Self {
        let mut bytes = Vec::<u8>::with_capacity(capacity as usize + Buffer::ALIGNMENT);
        let address = bytes.as_ptr().addr();
        let filler_bytes = address.next_multiple_of(Buffer::ALIGNMENT) - address;
        bytes.resize(filler_bytes, 0);
        Self { bytes, filler_bytes, start }
    }

    /// The offset that the filler would have in the volume. It may wrap around.
    pub(super) fn base(&self) -> u64 {
        self.start.wrapping_sub(self.filler_bytes as u64)
    }

    pub(super) fn end(&self) -> u64 {
        self.start + (self.bytes.len() - self.filler_bytes) as u64
    }

    /// The bytes of the last block, unless that is full.
    pub(super) fn partial_block(&self, alignment: Alignment) -> &[u8] {
        let count = self.end() - alignment.round_down(self.end());
        &self.bytes[self.bytes.len() - count as usize..]
    }

    /// Fills the last block with zeros, and returns all of the blocks.
    pub(super) fn whole_blocks(&mut self, alignment: Alignment) -> &mut [u8] {
        let padding = alignment.round_up(self.end()) - self.end();
        self.bytes.resize(self.bytes.len() + padding as usize, 0);
        &mut self.bytes[self.filler_bytes..]
    }
}
