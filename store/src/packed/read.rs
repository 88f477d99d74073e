//! Opening an object: from its row in the index to the metadata in its records.

use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use spinetail_runtime::memory::{self, Kind};
use spinetail_runtime::{Buffer, disk};

use super::change::{Entry, Row};
use super::content::{Body, PackedContent, ReadMode, is_damage, read_cold, read_exactly};
use super::engine::PackedEngine;
use super::key::RowKey;
use super::payload::ChecksumSeed;
use super::volume_store::VolumeStore;
use super::volumes::FileHandle;
use crate::device::cold_read::{self, ColdStream};
use crate::engine::Found;
use crate::error::{IoContext, StoreError};
use crate::object::{FragmentSelector, Metadata, Object, Resolution, Version};

/// A record up to this size is read whole along with its metadata, if there is memory for it.
const MAX_EAGER_BYTES: u64 = 72 << 10;
/// Compaction or a newer write may take a record away between our look-up and our read.
const ATTEMPTS: usize = 8;

/// An error in reading one entry.
struct ReadFailure(Box<Entry>, StoreError);

fn is_read_whole(record_bytes: u64) -> bool {
    record_bytes <= Buffer::SMALL as u64
        || (record_bytes <= MAX_EAGER_BYTES
            && memory::has_room(Kind::Request, MAX_EAGER_BYTES as usize))
}

fn or_missing(handle: Option<Arc<FileHandle>>) -> Result<Arc<FileHandle>, StoreError> {
    handle.ok_or_else(|| StoreError::Damaged("its file is missing".into()))
}

impl PackedEngine {
    pub(super) async fn row(&self, key: RowKey) -> Result<Row, StoreError> {
        match self.0.store.index.peek(key) {
            Some(row) => Ok(row),
            None => self.0.store.run(move |store| store.index.row(key)).await,
        }
    }

    async fn open_direct(&self, path: PathBuf) -> Result<Arc<FileHandle>, StoreError> {
        let handle = or_missing(
            self.0
                .store
                .run(move |store| FileHandle::open(path.clone(), &store.device_io.workers))
                .await?,
        )?;
        cold_read::bypass_cache(handle.file());
        Ok(handle)
    }

    async fn load(
        &self,
        key: RowKey,
        entry: Entry,
        mode: ReadMode,
    ) -> Result<(Metadata, Body), StoreError> {
        let store = &self.0.store;
        let number = entry.location.volume;
        let volume = match store.volumes.if_open(number) {
            Some(volume) => volume,
            None => or_missing(store.run(move |store| store.volumes.open(number)).await?)?,
        };
        let metadata_bytes = entry.metadata_bytes as usize;
        let is_eager = mode == ReadMode::Direct || is_read_whole(entry.bytes());
        let wanted = if is_eager { entry.bytes() as usize } else { metadata_bytes };
        let mut bytes = match mode {
            ReadMode::Cache => {
                read_exactly(&volume, entry.location.offset, Buffer::exactly(wanted)).await?
            }
            ReadMode::Direct => {
                read_cold(
                    &*self.open_direct(volume.path.clone()).await?,
                    entry.location.offset,
                    wanted as u64,
                )
                .await?
            }
        };
        let seed = ChecksumSeed::new(key.hash(), entry.version.timestamp);
        let metadata = seed.decode_metadata(&bytes.split_to(metadata_bytes))?;
        let body = match entry.extent {
            Some(id) if mode == ReadMode::Direct => Body::Cold(
                self.open_direct(store.extent_path(key, id)).await?,
                ColdStream::default(),
            ),
            Some(id) => {
                let open = move |store: &Arc<VolumeStore>| {
                    FileHandle::open(store.extent_path(key, id), &store.device_io.workers)
                };
                Body::InFile(or_missing(store.run(open).await?)?, 0)
            }
            None if is_eager => Body::InMemory(bytes),
            None => Body::InFile(volume, entry.location.offset + metadata_bytes as u64),
        };
        Ok((metadata, body))
    }

    async fn try_open(
        &self,
        key: RowKey,
        row: &Row,
        selector: &FragmentSelector,
        mode: ReadMode,
    ) -> Result<Found, ReadFailure> {
        let resolution = Resolution::of(&row.versions(), selector);
        let Some(data) = resolution.data.and_then(|data| row.find(data)) else {
            let tombstone = resolution.tombstone.map(|tombstone| tombstone.timestamp);
            return Ok(tombstone.map_or(Found::Nothing, Found::Tombstone));
        };
        let (put, body) =
            self.load(key, data, mode).await.map_err(|error| ReadFailure(data.into(), error))?;
        let mut put = Some(put);
        let mut posts = Vec::new();
        let is_post = |v: Version| [resolution.meta, resolution.content_type].contains(&Some(v));
        for &post in row.0.iter().filter(|entry| is_post(entry.version)) {
            let load = Box::pin(self.load(key, post, mode));
            let (metadata, _) = load.await.map_err(|error| ReadFailure(post.into(), error))?;
            posts.push((post.version, metadata));
        }
        let take = |version| {
            let post = posts.iter().position(|(loaded, _)| *loaded == version);
            let taken = post.map(|index| posts.swap_remove(index).1).or_else(|| put.take());
            Ok(taken.expect("each is loaded, and asked for once"))
        };
        let damaged = |why| ReadFailure(data.into(), StoreError::Damaged(why));
        let object = Object::assemble(resolution, take, damaged)?.expect("there is data");
        if object.length != data.length {
            return Err(damaged(format!("it has {} bytes, not {}", data.length, object.length)));
        }
        let content = PackedContent::new(self.clone(), key, data, body);
        Ok(Found::Object(Arc::new(object), Box::new(content)))
    }

    /// Runs `read` on the object's row until it succeeds, with any damage quarantined.
    async fn read_with_retry<T>(
        &self,
        key: RowKey,
        read: impl AsyncFn(&Row) -> Result<T, ReadFailure>,
    ) -> Result<T, StoreError> {
        for _ in 0..ATTEMPTS {
            match read(&self.row(key).await?).await {
                Ok(found) => return Ok(found),
                Err(ReadFailure(entry, error)) if is_damage(&error) => {
                    Box::pin(self.quarantine_damaged(key, *entry, &error)).await?;
                }
                Err(ReadFailure(_, error)) => return Err(error),
            }
        }
        Err(StoreError::Busy(self.0.store.volumes.dir.clone()))
    }

    pub(super) async fn find(
        &self,
        key: RowKey,
        selector: &FragmentSelector,
        mode: ReadMode,
    ) -> Result<Found, StoreError> {
        self.read_with_retry(key, async |row| self.try_open(key, row, selector, mode).await).await
    }

    pub(super) async fn metadata(
        &self,
        key: RowKey,
        version: Version,
    ) -> Result<Option<Metadata>, StoreError> {
        let read = async |row: &Row| {
            let Some(entry) = row.find(version) else { return Ok(None) };
            let loaded = self
                .load(key, entry, ReadMode::Cache)
                .await
                .map_err(|error| ReadFailure(entry.into(), error))?;
            Ok(Some(loaded.0))
        };
        self.read_with_retry(key, read).await
    }
}

impl VolumeStore {
    /// The record's payload as it lies in its volume. This blocks.
    pub(super) fn read_payload(&self, entry: Entry) -> Result<Bytes, StoreError> {
        let volume = or_missing(self.volumes.open(entry.location.volume)?)?;
        let buffer = Buffer::exactly(entry.bytes() as usize);
        let read = disk::read_blocking(volume.file(), entry.location.offset, buffer);
        Ok(read.doing("read", &volume.path)?.freeze())
    }
}
