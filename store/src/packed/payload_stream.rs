//! An upload of several buffers and a known length gets its space in the volume at once, and each
//! buffer is written there as it arrives. The metadata comes last, into the block before the content.

use std::sync::Arc;

use bytes::Bytes;
use smallvec::smallvec;
use spinetail_runtime::Buffer;

use super::change::Location;
use super::layout::lay_out;
use super::payload::body_bytes;
use super::payload_write::{WrittenPayload, reserve, volume_alignment};
use super::space::{AreaSize, PayloadArea};
use super::volume_store::VolumeStore;
use crate::device::write_queue::WriteQueue;
use crate::error::{IoContext, StoreError};

pub(super) struct PayloadStream {
    area: PayloadArea,
    content_start: u64,
    /// Where the next piece goes.
    end: u64,
    writes: WriteQueue,
}

pub(super) enum Streamed {
    Written(WrittenPayload),
    /// The metadata is longer than its block. This is the content with its sums, read back.
    Body(Bytes),
}

impl PayloadStream {
    /// `None` if there is no space, or if a small buffer would not fill a sector.
    pub(super) async fn begin(store: &Arc<VolumeStore>, length: u64) -> Option<Self> {
        let alignment = volume_alignment(store).await.filter(|it| it.divides(Buffer::SMALL))?;
        let metadata_room = alignment.round_up(1);
        let body_bytes = body_bytes(length);
        let size = AreaSize { bytes: metadata_room + alignment.round_up(body_bytes), body_bytes };
        let area = reserve(store, size, alignment).await?;
        let content_start = area.start + metadata_room;
        Some(Self { area, content_start, end: content_start, writes: WriteQueue::default() })
    }

    /// The pieces must add up to no more than the length.
    pub(super) async fn write(&mut self, piece: Bytes) -> Result<(), StoreError> {
        self.writes.await_room().await.doing("write", &self.area.space.handle.path)?;
        self.append(piece);
        Ok(())
    }

    fn append(&mut self, piece: Bytes) {
        let offset = self.end;
        self.end += piece.len() as u64;
        // Beyond it lies another object.
        assert!(self.end <= self.area.end, "an upload is longer than it said");
        self.writes.start(self.area.space.handle.file(), offset, piece);
    }

    pub(super) async fn finish(
        mut self,
        metadata: Bytes,
        tail: Bytes,
        sums: Bytes,
    ) -> Result<Streamed, StoreError> {
        let space = self.area.space.clone();
        let body_end = self.end + (tail.len() + sums.len()) as u64;
        let rest = lay_out(&[smallvec![Bytes::new(), tail, sums]], space.alignment);
        rest.pieces.into_iter().for_each(|piece| self.append(piece));

        let head = lay_out(&[smallvec![metadata]], space.alignment);
        let fits = self.area.start + head.bytes == self.content_start;
        if fits {
            self.writes.start(space.handle.file(), self.area.start, head.pieces[0].clone());
        }
        self.writes.await_all().await.doing("write", &space.handle.path)?;
        if !fits {
            return space.handle.read(self.content_start..body_end).await.map(Streamed::Body);
        }
        let location = Location { volume: space.number, offset: self.area.start + head.offsets[0] };
        Ok(Streamed::Written(WrittenPayload { location, area: Arc::new(self.area) }))
    }
}
