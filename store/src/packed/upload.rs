//! Storing a version: a small one whole in its record, a large one with its body in an extent.

use std::os::unix::fs::FileExt;

use async_trait::async_trait;
use bytes::Bytes;
use spinetail_runtime::memory::{self, Reservation};
use spinetail_runtime::{Buffer, clock};

use super::PackedEngine;
use super::change::{Entry, Location};
use super::edit::Edit;
use super::extent::Extent;
use super::key::Key;
use super::log::Priority;
use super::payload::Salt;
use crate::draft::TempFile;
use crate::error::IoContext;
use crate::spool::Spool;
use crate::sums::block_sums;
use crate::unsynced::directories_above;
use crate::{Kind, Metadata, StoreError, Upload, Version};

/// Beyond this, a file of its own costs an object little, and spares compaction from copying it.
const MAX_INLINE_BYTES: usize = 256 << 10;

/// A version's content and its sums, or the extent that has both.
#[derive(Default)]
pub(super) struct Body {
    length: u64,
    content: Bytes,
    sums: Bytes,
    extent: Option<u64>,
}

pub(super) fn addition(key: Key, version: Version, metadata: &Metadata, body: Body) -> Edit {
    let head = Salt::new(key.hash(), version.timestamp).encode_metadata(metadata);
    let is_waiting = matches!(version.kind, Kind::Fragment { durable: false, .. });
    let entry = Entry {
        version,
        at: Location::default(),
        metadata_bytes: head.len() as u32,
        length: body.length,
        extent: body.extent,
        waiting_since: is_waiting.then(clock::now),
    };
    Edit::Add(entry, [head.into(), body.content, body.sums])
}

pub(super) struct PackedUpload {
    engine: PackedEngine,
    key: Key,
    expected: Option<u64>,
    length: u64,
    sums: Vec<u64>,
    /// Pieces that may yet turn out to be of a small object.
    held: Vec<Bytes>,
    /// For those and their copy in the log's round, or else for the sums of a large object.
    reservation: Reservation,
    spool: Option<Spool>,
}

impl PackedUpload {
    pub(super) fn new(engine: PackedEngine, key: Key, expected: Option<u64>) -> Self {
        Self {
            engine,
            key,
            expected,
            length: 0,
            sums: Vec::new(),
            held: Vec::new(),
            reservation: Reservation::new(memory::Kind::Request),
            spool: None,
        }
    }

    /// While memory is short even a small object gets an extent, so that an upload that stalls
    /// holds no more than its buffers, and none has to be refused.
    fn stays_inline(&mut self) -> bool {
        let length = self.length as usize;
        self.spool.is_none()
            && self.expected.unwrap_or(self.length) <= MAX_INLINE_BYTES as u64
            && (length <= Buffer::SMALL || self.reservation.try_resize(2 * length))
    }

    /// Sums `piece`. Returns the spool, with all earlier pieces in it, unless it stays inline.
    async fn take_in(&mut self, piece: &[u8]) -> Result<Option<&mut Spool>, StoreError> {
        self.sums.extend(block_sums(self.length, piece));
        self.length += piece.len() as u64;
        if self.stays_inline() {
            return Ok(None);
        }
        let shelf = &self.engine.0.shelf;
        let new = || Spool::new(shelf.disk.clone(), shelf.tmp_dir.clone(), self.expected);
        let spool = self.spool.get_or_insert_with(new);
        for held in self.held.drain(..) {
            spool.write(held).await?;
        }
        self.reservation.resize(size_of::<u64>() * self.sums.capacity());
        Ok(Some(spool))
    }

    async fn write_extent(
        &self,
        spool: Spool,
        tail: Bytes,
        sums: Vec<u8>,
    ) -> Result<Extent, StoreError> {
        let shelf = &self.engine.0.shelf;
        let extent = shelf.new_extent(self.key);
        let length = self.length;
        let owner = shelf.clone();
        let name = move |draft: TempFile| {
            draft.file.write_all_at(&sums, length).doing("write", &extent.path)?;
            owner.disk.check_present()?;
            if !owner.volumes.dir.exists() {
                owner.log.lock().establish(&owner)?;
            }
            draft.link(&extent.path)?;
            let dirs = directories_above(&extent.path, &owner.volumes.dir).collect();
            Ok((draft.unsynced(dirs), extent))
        };
        let (unsynced, extent) = spool.finish(tail, name).await?;
        shelf.disk.sync(unsynced).await?;
        Ok(extent)
    }
}

#[async_trait(?Send)]
impl Upload for PackedUpload {
    async fn write(&mut self, piece: Bytes) -> Result<(), StoreError> {
        match self.take_in(&piece).await? {
            Some(spool) => spool.write(piece).await?,
            None => self.held.push(piece),
        }
        Ok(())
    }

    async fn publish(
        mut self: Box<Self>,
        tail: Bytes,
        version: Version,
        metadata: Metadata,
    ) -> Result<(), StoreError> {
        self.take_in(&tail).await?;
        let sums = Salt::new(self.key.hash(), version.timestamp).encode_sums(self.sums.drain(..));
        let mut body = Body { length: self.length, ..Body::default() };
        let extent = match self.spool.take() {
            Some(spool) => Some(self.write_extent(spool, tail, sums).await?),
            None => {
                if self.expected.is_none() {
                    self.engine.0.shelf.disk.claim_space(self.length).await?;
                }
                body.sums = sums.into();
                body.content = if self.held.is_empty() {
                    tail
                } else {
                    self.held.push(tail);
                    std::mem::take(&mut self.held).concat().into()
                };
                None
            }
        };
        body.extent = extent.as_ref().map(|extent| extent.id);
        let edit = addition(self.key, version, &metadata, body);
        let priority =
            if version.kind == Kind::Tombstone { Priority::Delete } else { Priority::Store };
        self.engine.submit(vec![(self.key, edit)], priority, extent).await
    }
}
