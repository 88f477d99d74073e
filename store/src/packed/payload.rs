//! A record's payload: the metadata and then, unless there is an extent, the *body*.
//!
//! The metadata is the counted name, counted header names and values in turn, and their xxh3 seeded
//! with the [`ChecksumSeed`]. The body is the content, and then each block sum xor that seed. The
//! seed is the xxh3 of the name's hash, itself seeded with the timestamp's ticks xor its offset
//! rotated left by 48 bits.
//!
//! A payload does not depend on where it lies, so compaction copies it unchanged.

use bytes::Bytes;
use smallvec::SmallVec;
use spinetail_protocol::codec::{Decoder, Encode};
use spinetail_protocol::{Headers, NameHash, ObjectName, Timestamp};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::device::block_sums::{BLOCK_BYTES, block_sums};
use crate::error::StoreError;
use crate::object::Metadata;

pub(super) const SUM_BYTES: usize = 8;

/// The pieces of a payload, in order. For a new version, the first is its metadata.
pub(super) type Payload = SmallVec<[Bytes; 3]>;

pub(super) fn payload_bytes(payload: &Payload) -> u64 {
    payload.iter().map(|piece| piece.len() as u64).sum()
}

/// The size of the sums of the content before `offset`. For the start of a block, that is the
/// offset of the block's sum within the sums.
pub(super) fn sum_offset(offset: u64) -> u64 {
    offset.div_ceil(BLOCK_BYTES as u64) * SUM_BYTES as u64
}

pub(super) fn body_bytes(length: u64) -> u64 {
    length + sum_offset(length)
}

/// Ties sums to one version of one object, so that another's bytes never pass for its own.
#[derive(Clone, Copy)]
pub(super) struct ChecksumSeed(pub(super) u64);

impl ChecksumSeed {
    pub(super) fn new(hash: NameHash, timestamp: Timestamp) -> Self {
        Self(xxh3_64_with_seed(
            hash.bytes(),
            timestamp.ticks() ^ timestamp.offset().rotate_left(48),
        ))
    }

    pub(super) fn encode_sums(self, sums: impl Iterator<Item = u64>) -> Vec<u8> {
        sums.flat_map(|sum| (sum ^ self.0).to_le_bytes()).collect()
    }

    /// `blocks` start `offset` bytes into the content, and `sums` with the sum of the first.
    pub(super) fn check_blocks(
        self,
        offset: u64,
        blocks: &[u8],
        sums: &[u8],
    ) -> Result<(), StoreError> {
        let mut stored = sums.as_chunks().0.iter().map(|sum| u64::from_le_bytes(*sum) ^ self.0);
        match block_sums(offset, blocks).position(|sum| Some(sum) != stored.next()) {
            Some(block) => Err(StoreError::Damaged(format!(
                "its checksum fails in the block at byte {}",
                offset + (block * BLOCK_BYTES) as u64
            ))),
            None => Ok(()),
        }
    }

    pub(super) fn encode_metadata(self, metadata: &Metadata) -> Vec<u8> {
        let name = metadata.name.as_str();
        let mut out = Vec::with_capacity(name.len() + metadata.headers.wire().len() + 16);
        out.counted(name);
        for (name, value) in metadata.headers.iter() {
            out.counted(name);
            out.counted(value);
        }
        out.extend(xxh3_64_with_seed(&out, self.0).to_le_bytes());
        out
    }

    pub(super) fn decode_metadata(self, bytes: &[u8]) -> Result<Metadata, StoreError> {
        let decode = || {
            let (fields, sum) = bytes.split_last_chunk()?;
            (xxh3_64_with_seed(fields, self.0).to_le_bytes() == *sum).then_some(())?;
            let mut input = Decoder(fields);
            let name = ObjectName::parse(input.text().ok()?)?;
            let mut headers = Headers::with_capacity(bytes.len() + 64);
            while !input.is_empty() {
                headers.set(input.counted().ok()?, input.counted().ok()?);
            }
            Some(Metadata { name, headers })
        };
        decode().ok_or_else(|| StoreError::Damaged("its metadata fails its checksum".into()))
    }
}
