//! Feeds an engine's upload whole buffers, and works out the ETag on the way.
//!
//! Each piece of a body of [`Buffer::SMALL`] or more starts at a multiple of [`Buffer::ALIGNMENT`]
//! in memory, and all but the last are a multiple of that in length. So an engine can write them by
//! direct I/O from where they were received.

use bytes::Bytes;
use spinetail_protocol::Digest;
use spinetail_runtime::{Buffer, Md5};

use crate::engine::{Engine, ObjectKey, Upload};
use crate::error::StoreError;
use crate::object::{Metadata, Version};

/// An object being received. The caller fills [`Self::buffer`] until the bytes end, then seals.
pub struct Writer {
    upload: Box<dyn Upload>,
    expected: Option<u64>,
    md5: Md5,
    buffer: Buffer,
    flushed: u64,
}

/// An object whose bytes are all there, waiting for its metadata.
pub struct Sealed {
    upload: Box<dyn Upload>,
    tail: Bytes,
    pub length: u64,
    pub etag: Digest,
}

/// The last buffer has a byte to spare, so it is full only if the sender overruns.
fn next_buffer(expected: Option<u64>, flushed: u64) -> Buffer {
    let left = expected.map_or(u64::MAX, |expected| expected - flushed);
    // However short the end of a long body is, direct I/O needs it aligned like the rest.
    let min_bytes = if flushed > 0 && left > 0 { Buffer::SMALL as u64 } else { 0 };
    Buffer::for_stream(left.max(min_bytes).saturating_add(1))
}

impl Writer {
    pub async fn begin(
        engine: &dyn Engine,
        key: ObjectKey,
        expected: Option<u64>,
    ) -> Result<Self, StoreError> {
        let upload = engine.begin(key, expected).await?;
        Ok(Self {
            upload,
            expected,
            md5: Md5::default(),
            buffer: next_buffer(expected, 0),
            flushed: 0,
        })
    }

    pub fn length(&self) -> u64 {
        self.flushed + self.buffer.len() as u64
    }

    /// Where the next bytes go. It has room for at least one.
    pub async fn buffer(&mut self) -> Result<&mut Buffer, StoreError> {
        if self.buffer.room() == 0 {
            self.flushed = self.length();
            if self.expected.is_some_and(|expected| self.flushed > expected) {
                return Err(StoreError::WrongLength);
            }
            let piece = std::mem::replace(&mut self.buffer, Buffer::exactly(0)).freeze();
            self.md5.update(piece.clone()).await;
            self.upload.write(piece).await?;
            self.buffer = next_buffer(self.expected, self.flushed);
        }
        Ok(&mut self.buffer)
    }

    /// Copies `bytes` in, for callers that don't read from a socket.
    pub async fn write_all(&mut self, mut bytes: &[u8]) -> Result<(), StoreError> {
        while !bytes.is_empty() {
            let buffer = self.buffer().await?;
            let piece;
            (piece, bytes) = bytes.split_at(bytes.len().min(buffer.room()));
            buffer.extend_from_slice(piece);
        }
        Ok(())
    }

    /// Takes the whole object, without copying it, from a caller that has received it already.
    ///
    /// # Panics
    /// If any bytes were written before.
    pub fn set_content(&mut self, content: Buffer) {
        assert_eq!(self.length(), 0, "the content must be the whole object");
        self.buffer = content;
    }

    pub async fn seal(mut self) -> Result<Sealed, StoreError> {
        let length = self.length();
        if self.expected.is_some_and(|expected| length != expected) {
            return Err(StoreError::WrongLength);
        }
        let tail = self.buffer.freeze();
        self.md5.update(tail.clone()).await;
        Ok(Sealed { upload: self.upload, tail, length, etag: self.md5.finish().await })
    }
}

impl Sealed {
    pub async fn publish(self, version: Version, metadata: Metadata) -> Result<(), StoreError> {
        self.upload.publish(self.tail, version, metadata).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_piece_of_a_long_body_is_aligned_for_direct_io() {
        let [small, large] = [Buffer::SMALL, Buffer::LARGE].map(|bytes| bytes as u64);
        spinetail_runtime::block_on(async {
            for length in [small, small + 1, large - 1, large, large + 1, 2 * large + small - 1] {
                let mut flushed = 0;
                while flushed < length {
                    let buffer = next_buffer(Some(length), flushed);
                    flushed += buffer.capacity() as u64;
                    assert_eq!(buffer.as_ptr().addr() % Buffer::ALIGNMENT, 0, "{length}");
                    assert!(
                        flushed > length || buffer.capacity().is_multiple_of(Buffer::ALIGNMENT)
                    );
                }
            }
        });
    }
}
