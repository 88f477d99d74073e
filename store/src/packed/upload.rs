//! Storing a version. Its content is streamed to a volume if it fills several buffers and its length
//! is known. Otherwise it waits in its buffers until it is whole. Content that is too large for a
//! volume, or that can't wait, is streamed to an extent.

use std::os::unix::fs::FileExt;
use std::rc::Rc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use bytes::Bytes;
use smallvec::smallvec;
use spinetail_runtime::memory::{self, Reservation};
use spinetail_runtime::{Buffer, clock};

use super::change::{Entry, Location};
use super::edit::Edit;
use super::engine::CoreEngine;
use super::extent::Extent;
use super::group_commit::Prepared;
use super::key::RowKey;
use super::log::Priority;
use super::payload::ChecksumSeed;
use super::payload_stream::{PayloadStream, Streamed};
use super::payload_write::MIN_APART_BYTES;
use super::usage::MIN_OBJECTS_PER_VOLUME;
use crate::device::block_sums::block_sums;
use crate::device::spool::Spool;
use crate::device::temp_file::TempFile;
use crate::device::unsynced::directories_above;
use crate::engine::Upload;
use crate::error::{IoContext, StoreError};
use crate::object::{Kind, Metadata, Version};

/// A larger object gets an extent. That costs it little, and saves compaction from copying it.
const MAX_STREAMED_BYTES: u64 = if cfg!(test) { 1 << 20 } else { 8 << 20 };
const MAX_BUFFERED_BYTES: u64 = if cfg!(test) { 256 << 10 } else { MAX_STREAMED_BYTES };
/// Slow senders must not keep the large buffers from everyone else.
const MAX_BUFFERING_TIME: Duration = Duration::from_secs(2);

/// A version's content and its sums, or the extent that has both.
#[derive(Default)]
pub(super) struct UploadBody {
    length: u64,
    content: Vec<Bytes>,
    sums: Bytes,
    extent: Option<u64>,
}

fn new_entry(version: Version, metadata: &[u8], length: u64, extent: Option<u64>) -> Entry {
    let is_waiting = matches!(version.kind, Kind::Fragment { durable: false, .. });
    Entry {
        version,
        location: Location::default(),
        metadata_bytes: metadata.len() as u32,
        length,
        extent,
        waiting_since: is_waiting.then(clock::now),
    }
}

pub(super) fn edit_adding(
    key: RowKey,
    version: Version,
    metadata: &Metadata,
    body: UploadBody,
) -> Edit {
    let head = ChecksumSeed::new(key.hash(), version.timestamp).encode_metadata(metadata);
    let entry = new_entry(version, &head, body.length, body.extent);
    let payload = [head.into()].into_iter().chain(body.content).chain([body.sums]);
    Edit::Add(entry, Some(payload.collect()))
}

pub(super) struct PackedUpload {
    core: Rc<CoreEngine>,
    key: RowKey,
    expected: Option<u64>,
    /// When the first whole buffer arrived.
    buffering_since: Option<Instant>,
    length: u64,
    sums: Vec<u64>,
    /// Pieces that may yet go to a volume.
    buffered: Vec<Bytes>,
    /// Memory for those pieces, or for the sums of an extent.
    reservation: Reservation,
    spool: Option<Spool>,
    stream: Option<Box<PayloadStream>>,
}

impl PackedUpload {
    pub(super) fn new(core: Rc<CoreEngine>, key: RowKey, expected: Option<u64>) -> Self {
        Self {
            core,
            key,
            expected,
            buffering_since: None,
            length: 0,
            sums: Vec::new(),
            buffered: Vec::new(),
            reservation: Reservation::new(memory::Kind::Request),
            spool: None,
            stream: None,
        }
    }

    /// On a small device the limits are lower, so that a volume still holds several objects.
    fn max_bytes_on_device(&self) -> u64 {
        self.core.engine.0.store.max_volume_bytes / MIN_OBJECTS_PER_VOLUME
    }

    async fn begin_stream(&self) -> Option<Box<PayloadStream>> {
        let lengths = MIN_APART_BYTES..=MAX_STREAMED_BYTES.min(self.max_bytes_on_device());
        let length = self.expected.filter(|length| lengths.contains(length))?;
        PayloadStream::begin(&self.core.engine.0.store, length).await.map(Box::new)
    }

    async fn publish_streamed(
        &self,
        stream: Box<PayloadStream>,
        tail: Bytes,
        sums: Vec<u8>,
        version: Version,
        metadata: &Metadata,
    ) -> Result<(), StoreError> {
        let head = ChecksumSeed::new(self.key.hash(), version.timestamp).encode_metadata(metadata);
        let head = Bytes::from(head);
        let entry = new_entry(version, &head, self.length, None);
        let (payload, prepared) = match stream.finish(head.clone(), tail, sums.into()).await? {
            Streamed::Written(written) => (None, Prepared::Payload(written)),
            Streamed::Body(body) => (Some(smallvec![head, body]), Prepared::Nothing),
        };
        let edits = vec![(self.key, Edit::Add(entry, payload))];
        self.core.engine.submit_prepared(edits, Priority::Store, prepared).await
    }

    /// While memory is short even a small object gets an extent, so that an upload that stalls
    /// holds no more than its buffers, and none has to be refused.
    fn stays_buffered(&mut self) -> bool {
        let max_bytes = MAX_BUFFERED_BYTES.min(self.max_bytes_on_device());
        let is_slow = |since: Instant| clock::instant() - since > MAX_BUFFERING_TIME;
        let length = self.length as usize;
        self.spool.is_none()
            && self.expected.unwrap_or(self.length) <= max_bytes
            && !self.buffering_since.is_some_and(is_slow)
            && (length <= Buffer::SMALL || self.reservation.try_resize(length))
    }

    /// Sums `piece`. Returns the spool, with all earlier pieces in it, unless it goes to a volume.
    async fn accept(&mut self, piece: &[u8]) -> Result<Option<&mut Spool>, StoreError> {
        self.sums.extend(block_sums(self.length, piece));
        self.length += piece.len() as u64;
        if self.stream.is_some() || self.stays_buffered() {
            return Ok(None);
        }
        let store = &self.core.engine.0.store;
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
        let store = &self.core.engine.0.store;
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
        if self.length == 0 {
            self.stream = Box::pin(self.begin_stream()).await;
        }
        if let Some(spool) = self.accept(&piece).await? {
            return spool.write(piece).await;
        } else if let Some(stream) = &mut self.stream {
            return stream.write(piece).await;
        }
        self.buffering_since.get_or_insert_with(clock::instant);
        self.buffered.push(piece);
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
        if let Some(stream) = self.stream.take() {
            return Box::pin(self.publish_streamed(stream, tail, sums, version, &metadata)).await;
        }
        let mut body = UploadBody { length: self.length, ..UploadBody::default() };
        let extent = match self.spool.take() {
            Some(spool) => Some(self.write_extent(spool, tail, sums).await?),
            None => {
                if self.expected.is_none() {
                    self.core.engine.0.store.device_io.claim_space(self.length).await?;
                }
                body.sums = sums.into();
                body.content = std::mem::take(&mut self.buffered);
                body.content.push(tail);
                None
            }
        };
        body.extent = extent.as_ref().map(|extent| extent.id);
        let edit = edit_adding(self.key, version, &metadata, body);
        let CoreEngine { engine, payload_writer } = &*self.core;
        let prepared = match (extent, edit.payload()) {
            (Some(extent), _) => Prepared::Extent(extent),
            (None, Some(payload)) if self.length >= MIN_APART_BYTES => {
                let written =
                    Box::pin(payload_writer.write(&engine.0.store, payload.clone())).await;
                written.map_or(Prepared::Nothing, Prepared::Payload)
            }
            (None, _) => Prepared::Nothing,
        };
        let priority =
            if version.kind == Kind::Tombstone { Priority::Delete } else { Priority::Store };
        engine.submit_prepared(vec![(self.key, edit)], priority, prepared).await
    }
}
