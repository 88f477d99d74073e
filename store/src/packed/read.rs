//! Opening an object: from its row in the index to the metadata in its records.

use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use rustix::io::Errno;
use spinetail_runtime::memory::{self, Kind};
use spinetail_runtime::{Buffer, disk};

use super::PackedEngine;
use super::change::{Entry, Row};
use super::content::{Body, PackedContent, read_cold, read_exactly};
use super::key::Key;
use super::payload::Salt;
use super::shelf::VolumeStore;
use super::volumes::Handle;
use crate::cold::{self, ColdStream};
use crate::error::IoContext;
use crate::{Found, FragmentSelector, Metadata, Object, Resolution, StoreError, Version};

/// A record up to this size is read whole along with its metadata, if there is memory for it.
const MAX_EAGER_BYTES: u64 = 72 << 10;
/// Compaction or a newer write may take a record away between our look-up and our read.
const ATTEMPTS: usize = 8;

/// An error in reading one entry.
struct Failure(Box<Entry>, StoreError);

pub(super) fn is_damage(error: &StoreError) -> bool {
    matches!(error, StoreError::Damaged(_)) || error.errno() == Some(Errno::IO)
}

fn is_read_whole(record_bytes: u64) -> bool {
    record_bytes <= Buffer::SMALL as u64
        || (record_bytes <= MAX_EAGER_BYTES
            && memory::has_room(Kind::Request, MAX_EAGER_BYTES as usize))
}

fn or_missing(handle: Option<Arc<Handle>>) -> Result<Arc<Handle>, StoreError> {
    handle.ok_or_else(|| StoreError::Damaged("its file is missing".into()))
}

/// Whether a read may be served from the page cache.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Via {
    Cache,
    Disk,
}

impl PackedEngine {
    pub(super) async fn row(&self, key: Key) -> Result<Row, StoreError> {
        match self.0.shelf.index.peek(key) {
            Some(row) => Ok(row),
            None => self.0.shelf.run(move |shelf| shelf.index.row(key)).await,
        }
    }

    async fn open_past_cache(&self, path: PathBuf) -> Result<Arc<Handle>, StoreError> {
        let handle = or_missing(
            self.0.shelf.run(move |shelf| Handle::open(path.clone(), &shelf.disk.workers)).await?,
        )?;
        cold::bypass_cache(handle.file());
        Ok(handle)
    }

    async fn load(&self, key: Key, entry: Entry, via: Via) -> Result<(Metadata, Body), StoreError> {
        let shelf = &self.0.shelf;
        let number = entry.at.volume;
        let volume = match shelf.volumes.if_open(number) {
            Some(volume) => volume,
            None => or_missing(shelf.run(move |shelf| shelf.volumes.open(number)).await?)?,
        };
        let metadata_bytes = entry.metadata_bytes as usize;
        let is_eager = via == Via::Disk || is_read_whole(entry.bytes());
        let wanted = if is_eager { entry.bytes() as usize } else { metadata_bytes };
        let mut bytes = match via {
            Via::Cache => read_exactly(&volume, entry.at.offset, Buffer::exactly(wanted)).await?,
            Via::Disk => {
                read_cold(
                    &*self.open_past_cache(volume.path.clone()).await?,
                    entry.at.offset,
                    wanted as u64,
                )
                .await?
            }
        };
        let salt = Salt::new(key.hash(), entry.version.timestamp);
        let metadata = salt.decode_metadata(&bytes.split_to(metadata_bytes))?;
        let body = match entry.extent {
            Some(id) if via == Via::Disk => Body::Cold(
                self.open_past_cache(shelf.extent_path(key, id)).await?,
                ColdStream::default(),
            ),
            Some(id) => {
                let open = move |shelf: &Arc<VolumeStore>| {
                    Handle::open(shelf.extent_path(key, id), &shelf.disk.workers)
                };
                Body::InFile(or_missing(shelf.run(open).await?)?, 0)
            }
            None if is_eager => Body::InHand(bytes),
            None => Body::InFile(volume, entry.at.offset + metadata_bytes as u64),
        };
        Ok((metadata, body))
    }

    async fn try_open(
        &self,
        key: Key,
        row: &Row,
        wish: &FragmentSelector,
        via: Via,
    ) -> Result<Found, Failure> {
        let resolution = Resolution::of(&row.versions(), wish);
        let Some(data) = resolution.data.and_then(|data| row.find(data)) else {
            let tombstone = resolution.tombstone.map(|tombstone| tombstone.timestamp);
            return Ok(tombstone.map_or(Found::Nothing, Found::Tombstone));
        };
        let (put, body) =
            self.load(key, data, via).await.map_err(|error| Failure(data.into(), error))?;
        let mut put = Some(put);
        let mut posts = Vec::new();
        let is_post = |v: Version| [resolution.meta, resolution.content_type].contains(&Some(v));
        for &post in row.0.iter().filter(|entry| is_post(entry.version)) {
            let load = Box::pin(self.load(key, post, via));
            let (metadata, _) = load.await.map_err(|error| Failure(post.into(), error))?;
            posts.push((post.version, metadata));
        }
        let take = |version| {
            let post = posts.iter().position(|(loaded, _)| *loaded == version);
            let taken = post.map(|at| posts.swap_remove(at).1).or_else(|| put.take());
            Ok(taken.expect("each is loaded, and asked for once"))
        };
        let damaged = |why| Failure(data.into(), StoreError::Damaged(why));
        let object = Object::assemble(resolution, take, damaged)?.expect("there is data");
        if object.length != data.length {
            return Err(damaged(format!("it has {} bytes, not {}", data.length, object.length)));
        }
        let content = PackedContent::new(self.clone(), key, data, body);
        Ok(Found::Object(Arc::new(object), Box::new(content)))
    }

    /// Runs `read` on the object's row until it succeeds, with any damage quarantined.
    async fn reading<T>(
        &self,
        key: Key,
        read: impl AsyncFn(&Row) -> Result<T, Failure>,
    ) -> Result<T, StoreError> {
        for _ in 0..ATTEMPTS {
            match read(&self.row(key).await?).await {
                Ok(found) => return Ok(found),
                Err(Failure(entry, error)) if is_damage(&error) => {
                    Box::pin(self.quarantine_damaged(key, *entry, &error)).await?;
                }
                Err(Failure(_, error)) => return Err(error),
            }
        }
        Err(StoreError::Busy(self.0.shelf.volumes.dir.clone()))
    }

    pub(super) async fn find(
        &self,
        key: Key,
        wish: &FragmentSelector,
        via: Via,
    ) -> Result<Found, StoreError> {
        self.reading(key, async |row| self.try_open(key, row, wish, via).await).await
    }

    pub(super) async fn metadata(
        &self,
        key: Key,
        version: Version,
    ) -> Result<Option<Metadata>, StoreError> {
        let read = async |row: &Row| {
            let Some(entry) = row.find(version) else { return Ok(None) };
            let loaded = self
                .load(key, entry, Via::Cache)
                .await
                .map_err(|error| Failure(entry.into(), error))?;
            Ok(Some(loaded.0))
        };
        self.reading(key, read).await
    }
}

impl VolumeStore {
    /// The record's payload as it lies in its volume. This blocks.
    pub(super) fn read_payload(&self, entry: Entry) -> Result<Bytes, StoreError> {
        let volume = or_missing(self.volumes.open(entry.at.volume)?)?;
        let buffer = Buffer::exactly(entry.bytes() as usize);
        let read = disk::read_blocking(volume.file(), entry.at.offset, buffer);
        Ok(read.doing("read", &volume.path)?.freeze())
    }
}
