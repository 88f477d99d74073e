//! Reading one record: its metadata, and its content too if one read can fetch both.
//!
//! The first read of an object's content is direct, since most objects of a large node are not read
//! again soon. A second read goes through the page cache, as metadata alone always does.

use std::sync::Arc;

use bytes::Bytes;
use spinetail_runtime::Buffer;
use spinetail_runtime::memory::{self, Kind};

use super::change::Entry;
use super::content::{Body, FileBody};
use super::engine::PackedEngine;
use super::file_handle::{FileHandle, ReadMode};
use super::key::RowKey;
use super::payload::ChecksumSeed;
use super::volume_store::VolumeStore;
use crate::error::StoreError;
use crate::object::Metadata;

/// What fits in a large buffer, with the unaligned bytes before and after it.
const MAX_WHOLE_READ_BYTES: u64 = (Buffer::LARGE - 2 * Buffer::ALIGNMENT) as u64;

/// What the caller is going to do with an object.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Purpose {
    /// It may read some of the content, or none.
    Metadata,
    WholeContent,
    /// It reads all, and must see what is on the disk.
    Scrub,
}

pub(super) struct Loaded {
    pub(super) metadata: Metadata,
    pub(super) body: Body,
    /// Whether the content has been read lately.
    pub(super) is_repeat: bool,
}

fn is_read_whole(record_bytes: u64, purpose: Purpose) -> bool {
    record_bytes <= Buffer::SMALL as u64
        || (purpose != Purpose::Metadata
            && record_bytes <= MAX_WHOLE_READ_BYTES
            && memory::has_room(Kind::Request, Buffer::LARGE))
}

fn or_missing<T>(handle: Option<T>) -> Result<T, StoreError> {
    handle.ok_or_else(|| StoreError::Damaged("its file is missing".into()))
}

impl PackedEngine {
    /// `None` if the volume is gone.
    pub(super) async fn volume(
        &self,
        number: u32,
        mode: ReadMode,
    ) -> Result<Option<Arc<FileHandle>>, StoreError> {
        let store = &self.0.store;
        match store.volumes.if_open(number, mode) {
            Some(volume) => Ok(Some(volume)),
            None => Box::pin(store.run(move |store| store.volumes.open(number, mode))).await,
        }
    }

    pub(super) async fn load(
        &self,
        key: RowKey,
        entry: Entry,
        purpose: Purpose,
    ) -> Result<Loaded, StoreError> {
        let store = &self.0.store;
        let is_scrub = purpose == Purpose::Scrub;
        let is_whole = is_read_whole(entry.bytes(), purpose);
        let reads_content =
            entry.has_content_in_volume() && (is_whole || purpose != Purpose::Metadata);
        let is_repeat =
            reads_content && !is_scrub && store.device_io.recent_reads.is_repeat(key.hash());
        let is_direct = is_scrub || (reads_content && !is_repeat);
        let mode = if is_direct { ReadMode::Direct } else { ReadMode::Cache };

        let start = entry.location.offset;
        let metadata_bytes = u64::from(entry.metadata_bytes);
        let copy = if is_scrub { None } else { store.recent_writes.get(entry.location) };
        let (mut bytes, unread) = match copy {
            Some(copy) => (copy, None),
            None => {
                let volume = or_missing(self.volume(entry.location.volume, mode).await?)?;
                let end = start + if is_whole { entry.bytes() } else { metadata_bytes };
                (volume.read(start..end).await?, Some(volume).filter(|_| !is_whole))
            }
        };
        let seed = ChecksumSeed::new(key.hash(), entry.version.timestamp);
        let metadata = seed.decode_metadata(&bytes.split_to(metadata_bytes as usize))?;
        let body = match (entry.extent, unread) {
            (Some(id), _) => Box::pin(self.open_extent(key, id, mode, is_scrub)).await?,
            (None, Some(volume)) => {
                Body::InFile(FileBody::new(volume, start + metadata_bytes, reads_content))
            }
            (None, None) => Body::InMemory(bytes),
        };
        Ok(Loaded { metadata, body, is_repeat })
    }

    async fn open_extent(
        &self,
        key: RowKey,
        id: u64,
        mode: ReadMode,
        is_mode_chosen: bool,
    ) -> Result<Body, StoreError> {
        let open = move |store: &Arc<VolumeStore>| {
            FileHandle::open(store.extent_path(key, id), mode, &store.device_io.workers)
        };
        let extent = or_missing(self.0.store.run(open).await?)?;
        Ok(Body::InFile(FileBody::new(Arc::new(extent), 0, is_mode_chosen)))
    }
}

/// The record's payload, or as much as its volume has of it. This blocks.
pub(super) fn read_payload(volume: Option<&FileHandle>, entry: Entry) -> Result<Bytes, StoreError> {
    let start = entry.location.offset;
    or_missing(volume)?.read_blocking(start..start + entry.bytes())
}
