//! Storing a version: a small one whole in its record, a large one with its body in an extent.

use std::os::unix::fs::FileExt;

use async_trait::async_trait;
use bytes::Bytes;
use spinetail_runtime::memory::{self, Reservation};
use spinetail_runtime::{Buffer, clock};

use super::change::{Entry, Location};
use super::edit::Edit;
use super::engine::PackedEngine;
use super::extent::Extent;
use super::key::RowKey;
use super::log::Priority;
use super::payload::ChecksumSeed;
use crate::device::block_sums::block_sums;
use crate::device::spool::Spool;
use crate::device::temp_file::TempFile;
use crate::device::unsynced::directories_above;
use crate::engine::Upload;
use crate::error::{IoContext, StoreError};
use crate::object::{Kind, Metadata, Version};

/// A larger object gets an extent. That costs it little, and saves compaction from copying it.
const MAX_INLINE_BYTES: usize = 256 << 10;

/// A version's content and its sums, or the extent that has both.
#[derive(Default)]
pub(super) struct UploadBody {
    length: u64,
    content: Bytes,
    sums: Bytes,
    extent: Option<u64>,
}

pub(super) fn edit_adding(
    key: RowKey,
    version: Version,
    metadata: &Metadata,
    body: UploadBody,
) -> Edit {
    let head = ChecksumSeed::new(key.hash(), version.timestamp).encode_metadata(metadata);
    let is_waiting = matches!(version.kind, Kind::Fragment { durable: false, .. });
    let entry = Entry {
        version,
        location: Location::default(),
        metadata_bytes: head.len() as u32,
        length: body.length,
        extent: body.extent,
        waiting_since: is_waiting.then(clock::now),
    };
    Edit::Add(entry, [head.into(), body.content, body.sums])
}

pub(super) struct PackedUpload {
    engine: PackedEngine,
    key: RowKey,
    expected: Option<u64>,
    length: u64,
    sums: Vec<u64>,
    /// Pieces that may yet turn out to be of a small object.
    buffered: Vec<Bytes>,
    /// Memory for those pieces and their copy in the log's batch, or for the sums of a large
    /// object.
    reservation: Reservation,
    spool: Option<Spool>,
}

impl PackedUpload {
    pub(super) fn new(engine: PackedEngine, key: RowKey, expected: Option<u64>) -> Self {
        Self {
            engine,
            key,
            expected,
            length: 0,
            sums: Vec::new(),
            buffered: Vec::new(),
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
    async fn accept(&mut self, piece: &[u8]) -> Result<Option<&mut Spool>, StoreError> {
        self.sums.extend(block_sums(self.length, piece));
        self.length += piece.len() as u64;
        if self.stays_inline() {
            return Ok(None);
        }
        let store = &self.engine.0.store;
        let new = || Spool::new(store.device_io.clone(), store.tmp_dir.clone(), self.expected);
        let spool = self.spool.get_or_insert_with(new);
        for buffered in self.buffered.drain(..) {
            spool.write(buffered).await?;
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
        let store = &self.engine.0.store;
        let extent = store.new_extent(self.key);
        let length = self.length;
        let worker_store = store.clone();
        let name = move |temp_file: TempFile| {
            temp_file.file.write_all_at(&sums, length).doing("write", &extent.path)?;
            worker_store.device_io.check_present()?;
            if !worker_store.volumes.dir.exists() {
                worker_store.log.lock().create_dir()?;
            }
            temp_file.link(&extent.path)?;
            let dirs = directories_above(&extent.path, &worker_store.volumes.dir).collect();
            Ok((temp_file.unsynced(dirs), extent))
        };
        let (unsynced, extent) = spool.finish(tail, name).await?;
        store.device_io.sync(unsynced).await?;
        Ok(extent)
    }
}

#[async_trait(?Send)]
impl Upload for PackedUpload {
    async fn write(&mut self, piece: Bytes) -> Result<(), StoreError> {
        match self.accept(&piece).await? {
            Some(spool) => spool.write(piece).await?,
            None => self.buffered.push(piece),
        }
        Ok(())
    }

    async fn publish(
        mut self: Box<Self>,
        tail: Bytes,
        version: Version,
        metadata: Metadata,
    ) -> Result<(), StoreError> {
        self.accept(&tail).await?;
        let sums =
            ChecksumSeed::new(self.key.hash(), version.timestamp).encode_sums(self.sums.drain(..));
        let mut body = UploadBody { length: self.length, ..UploadBody::default() };
        let extent = match self.spool.take() {
            Some(spool) => Some(self.write_extent(spool, tail, sums).await?),
            None => {
                if self.expected.is_none() {
                    self.engine.0.store.device_io.claim_space(self.length).await?;
                }
                body.sums = sums.into();
                body.content = if self.buffered.is_empty() {
                    tail
                } else {
                    self.buffered.push(tail);
                    std::mem::take(&mut self.buffered).concat().into()
                };
                None
            }
        };
        body.extent = extent.as_ref().map(|extent| extent.id);
        let edit = edit_adding(self.key, version, &metadata, body);
        let priority =
            if version.kind == Kind::Tombstone { Priority::Delete } else { Priority::Store };
        self.engine.submit(vec![(self.key, edit)], priority, extent).await
    }
}
