//! The `fs` engine: Swift's own layout, `objects[-N]/partition/suffix/hash/timestamp.data`.
//!
//! Stock Swift's programs may work on the same tree, so it takes their locks and keeps nothing in
//! memory that it does not check against the disk.
//!
//! An object's directory holds its `.data`, `.meta` and `.ts` files, with pickled metadata in the
//! xattr `user.swift.metadata`. Each partition has `hashes.pkl`, `hashes.invalid` and `.lock`.
//! `publish` has the commit order.

mod cache;
mod content;
mod expire_batch;
mod fd_cache;
#[cfg(feature = "fuzzing")]
pub(crate) mod fuzzing;
mod hashes;
mod inode;
mod inspect;
mod open;
mod publish;
mod quarantine;
mod span_sums;
mod tree;
mod upload;
mod xattr;

use std::sync::{Arc, OnceLock};

use async_trait::async_trait;
use spinetail_protocol::{Partition, PolicyIndex, Suffix, Timestamp};
use spinetail_runtime::PerCore;

use self::content::FsContent;
use self::open::Opened;
use self::tree::Tree;
use self::upload::FsUpload;
use crate::device::active_writes::ActiveWrites;
use crate::device::damage_guard::{DamageGuard, QuarantineCause};
use crate::device::dirs::list_or_clear;
use crate::device::io::DeviceIo;
use crate::engine::{Engine, ExpiryRequest, Found, ObjectKey, ObjectVersions, Removal, Upload};
use crate::error::StoreError;
use crate::object::{FragmentSelector, Metadata, Scheme, SuffixHashes, Version};

pub(crate) use self::inspect::inspect;
pub(crate) use self::tree::holds_objects;
pub(crate) use self::xattr::read_file_metadata;

pub(crate) struct FsEngine {
    original: Tree,
    /// Each request holds the tree, so each core has a copy with a reference count of its own.
    copies: PerCore<OnceLock<Arc<Tree>>>,
}

impl FsEngine {
    pub(crate) fn new(device_io: Arc<DeviceIo>, policy: PolicyIndex, scheme: Scheme) -> Self {
        Self { original: Tree::new(device_io, policy, scheme), copies: PerCore::default() }
    }

    fn tree(&self) -> &Arc<Tree> {
        self.copies.own().get_or_init(|| Arc::new(self.original.copy()))
    }

    async fn read(
        &self,
        key: ObjectKey,
        selector: &FragmentSelector,
    ) -> Result<Opened, StoreError> {
        let selector = selector.clone();
        let opened = self.tree().run(move |tree| tree.open(key, &selector)).await?;
        if !matches!(opened, Opened::Nothing) {
            self.tree().wait_for_link_sync(key).await?;
        }
        Ok(opened)
    }

    fn found(&self, key: ObjectKey, opened: Opened, adapt: fn(&mut FsContent)) -> Found {
        match opened {
            Opened::Nothing => Found::Nothing,
            Opened::Tombstone(timestamp) => Found::Tombstone(timestamp),
            Opened::Object(file, loaded) => {
                let object = loaded.object.clone();
                let mut content = FsContent::new(self.tree().clone(), key, file, loaded);
                adapt(&mut content);
                Found::Object(object, Box::new(content))
            }
        }
    }
}

#[async_trait(?Send)]
impl Engine for FsEngine {
    fn scheme(&self) -> Scheme {
        self.tree().scheme
    }

    fn damage_guard(&self) -> &Arc<DamageGuard> {
        &self.tree().device_io.damage_guard
    }

    async fn open(&self, key: ObjectKey, selector: &FragmentSelector) -> Result<Found, StoreError> {
        let opened = match cache::reopen(self.tree(), key, selector) {
            Some(opened) => opened,
            None => self
                .read(key, selector)
                .await
                .inspect(|opened| cache::remember(self.tree(), key, opened))?,
        };
        Ok(self.found(key, opened, |_| ()))
    }

    async fn open_cold(
        &self,
        key: ObjectKey,
        selector: &FragmentSelector,
    ) -> Result<Found, StoreError> {
        Ok(self.found(key, self.read(key, selector).await?, FsContent::bypass_cache))
    }

    async fn quarantine(
        &self,
        key: ObjectKey,
        version: Version,
        why: String,
    ) -> Result<(), StoreError> {
        self.tree()
            .run(move |tree| tree.quarantine(key, version, QuarantineCause::Damage, &why))
            .await
    }

    async fn quarantine_orphan(
        &self,
        key: ObjectKey,
        version: Version,
        why: String,
    ) -> Result<(), StoreError> {
        self.tree()
            .run(move |tree| tree.quarantine(key, version, QuarantineCause::Orphan, &why))
            .await
    }

    async fn begin(
        &self,
        key: ObjectKey,
        length: Option<u64>,
    ) -> Result<Box<dyn Upload>, StoreError> {
        self.tree().device_io.claim_space(length.unwrap_or(0)).await?;
        Ok(Box::new(FsUpload::new(self.tree().clone(), key, length)))
    }

    async fn write_metadata(
        &self,
        key: ObjectKey,
        version: Version,
        metadata: Metadata,
    ) -> Result<(), StoreError> {
        self.tree().device_io.claim_space_for_metadata(version.kind).await?;
        self.tree()
            .publish(key, version, move |tree| tree.create_metadata_file(version, &metadata))
            .await
    }

    async fn expire_batch(
        &self,
        device: &dyn AsRef<ActiveWrites>,
        requests: Vec<ExpiryRequest>,
    ) -> Result<Vec<bool>, StoreError> {
        self.tree().expire_batch(device.as_ref().clone(), requests).await
    }

    async fn commit(
        &self,
        key: ObjectKey,
        timestamp: Timestamp,
        index: u8,
    ) -> Result<(), StoreError> {
        self.tree().commit(key, timestamp, index).await
    }

    async fn suffix_hashes(&self, partition: Partition) -> Result<SuffixHashes, StoreError> {
        self.tree().run(move |tree| tree.suffix_hashes(partition)).await
    }

    async fn invalidate(
        &self,
        partition: Partition,
        suffixes: Vec<Suffix>,
    ) -> Result<(), StoreError> {
        self.tree().run(move |tree| tree.lock(partition)?.invalidate(&suffixes)).await
    }

    async fn partitions(&self) -> Result<Vec<Partition>, StoreError> {
        let list = |tree: &Tree| {
            list_or_clear(&tree.device_io.path, &tree.objects_dir, |name| name.parse().ok())
        };
        self.tree().run(list).await
    }

    async fn list_versions(
        &self,
        partition: Partition,
        suffixes: Vec<Suffix>,
    ) -> Result<Vec<ObjectVersions>, StoreError> {
        self.tree().run(move |tree| tree.list_versions(partition, &suffixes)).await
    }

    async fn remove(&self, partition: Partition, removals: Vec<Removal>) -> Result<(), StoreError> {
        self.tree().run(move |tree| tree.remove(partition, &removals)).await
    }

    async fn read_metadata(
        &self,
        key: ObjectKey,
        version: Version,
    ) -> Result<Option<Metadata>, StoreError> {
        self.tree().run(move |tree| tree.read_version_metadata(key, version)).await
    }
}
