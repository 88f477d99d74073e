//! Opening an object: from its row in the index to the metadata in its records.

use std::cell::Cell;
use std::sync::Arc;

use bytes::Bytes;

use super::change::{Entry, Row};
use super::content::{Body, PackedContent, is_damage};
use super::engine::PackedEngine;
use super::hot_cache::{self, HotObject};
use super::index::KnownRow;
use super::key::RowKey;
use super::load::{Loaded, Purpose};
use super::payload::ChecksumSeed;
use crate::engine::Found;
use crate::error::StoreError;
use crate::object::{FragmentSelector, Metadata, Object, Resolution, Version};

/// Compaction or a newer write may take a record away between our look-up and our read.
const ATTEMPTS: usize = 8;

/// An error in reading one entry.
struct ReadFailure(Box<Entry>, StoreError);

/// Whether all who ask so get the same answer.
fn uses_hot_cache(selector: &FragmentSelector, purpose: Purpose) -> bool {
    purpose != Purpose::Scrub && selector.index.is_none() && selector.preferences.is_none()
}

/// A copy of the content, if that is small, in memory and sound.
fn copy_for_hot_cache(key: RowKey, entry: Entry, body: &Body) -> Option<Bytes> {
    let Body::InMemory(body) = body else { return None };
    (entry.length <= hot_cache::MAX_CONTENT_BYTES).then_some(())?;
    let (content, sums) = body.split_at(entry.length as usize);
    ChecksumSeed::new(key.hash(), entry.version.timestamp).check_blocks(0, content, sums).ok()?;
    Some(Bytes::copy_from_slice(content))
}

impl PackedEngine {
    pub(super) async fn known_row(&self, key: RowKey) -> Result<KnownRow, StoreError> {
        let store = &self.0.store;
        match store.index.look_up(key).await {
            Some(known) => Ok(known),
            None => Box::pin(store.run(move |store| store.index.known_row(key))).await,
        }
    }

    pub(super) async fn row(&self, key: RowKey) -> Result<Row, StoreError> {
        Ok(self.known_row(key).await?.row)
    }

    async fn try_open(
        &self,
        key: RowKey,
        known: &KnownRow,
        selector: &FragmentSelector,
        purpose: Purpose,
    ) -> Result<Found, ReadFailure> {
        let row = &known.row;
        let resolution = Resolution::of(&row.versions(), selector);
        let Some(data) = resolution.data.and_then(|data| row.find(data)) else {
            let tombstone = resolution.tombstone.map(|tombstone| tombstone.timestamp);
            return Ok(tombstone.map_or(Found::Nothing, Found::Tombstone));
        };
        let loaded = self.load(key, data, purpose).await;
        let Loaded { metadata, body, is_repeat } =
            loaded.map_err(|error| ReadFailure(data.into(), error))?;
        let mut put = Some(metadata);
        let mut posts = Vec::new();
        let is_post = |v: Version| [resolution.meta, resolution.content_type].contains(&Some(v));
        for &post in row.0.iter().filter(|entry| is_post(entry.version)) {
            let load = Box::pin(self.load(key, post, purpose));
            let loaded = load.await.map_err(|error| ReadFailure(post.into(), error))?;
            posts.push((post.version, loaded.metadata));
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
        let object = Arc::new(object);
        if is_repeat
            && uses_hot_cache(selector, purpose)
            && let Some(content) = copy_for_hot_cache(key, data, &body)
        {
            let hot =
                HotObject { row: row.clone(), epoch: Cell::new(known.epoch), object, content };
            let found = hot.found();
            hot_cache::insert((self.0.store.id, key), hot);
            return Ok(found);
        }
        let content = PackedContent::new(self.on_this_core(), key, data, body);
        Ok(Found::Object(object, Box::new(content)))
    }

    /// Runs `read` on the object's row until it succeeds, with any damage quarantined.
    async fn read_with_retry<T>(
        &self,
        key: RowKey,
        read: impl AsyncFn(&KnownRow) -> Result<T, ReadFailure>,
    ) -> Result<T, StoreError> {
        for _ in 0..ATTEMPTS {
            match read(&self.known_row(key).await?).await {
                Ok(found) => return Ok(found),
                Err(ReadFailure(entry, error)) if is_damage(&error) => {
                    Box::pin(self.quarantine_damaged(key, *entry, &error)).await?;
                }
                Err(ReadFailure(_, error)) => return Err(error),
            }
        }
        Err(StoreError::Busy(self.0.store.volumes.dir.clone()))
    }

    async fn find_hot(&self, key: RowKey) -> Result<Option<Found>, StoreError> {
        let store = &self.0.store;
        let Some(hot) = hot_cache::get((store.id, key)) else { return Ok(None) };
        if !store.index.is_unchanged(key, &hot.row, hot.epoch.get()) {
            let known = Box::pin(self.known_row(key)).await?;
            if known.row != hot.row {
                hot_cache::remove((store.id, key));
                return Ok(None);
            }
            hot.epoch.set(known.epoch);
        }
        Ok(Some(hot.found()))
    }

    pub(super) async fn find(
        &self,
        key: RowKey,
        selector: &FragmentSelector,
        purpose: Purpose,
    ) -> Result<Found, StoreError> {
        if uses_hot_cache(selector, purpose)
            && let Some(found) = self.find_hot(key).await?
        {
            return Ok(found);
        }
        let open = async |known: &KnownRow| self.try_open(key, known, selector, purpose).await;
        // Boxed, so that a hot object's request need not allocate room for all this.
        Box::pin(self.read_with_retry(key, open)).await
    }

    pub(super) async fn metadata(
        &self,
        key: RowKey,
        version: Version,
    ) -> Result<Option<Metadata>, StoreError> {
        let read = async |known: &KnownRow| {
            let Some(entry) = known.row.find(version) else { return Ok(None) };
            let loaded = self.load(key, entry, Purpose::Metadata).await;
            Ok(Some(loaded.map_err(|error| ReadFailure(entry.into(), error))?.metadata))
        };
        self.read_with_retry(key, read).await
    }
}
