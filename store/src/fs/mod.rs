//! The `fs` engine: Swift's own layout, `objects[-N]/partition/suffix/hash/timestamp.data`.
//!
//! Stock Swift's programs may work on the same tree, so it takes their locks and keeps nothing in
//! memory that it does not check against the disk.

mod cache;
mod content;
mod expire_batch;
#[cfg(feature = "fuzzing")]
pub(crate) mod fuzzing;
mod hashes;
mod held;
mod inspect;
mod open;
mod publish;
mod quarantine;
mod span_sums;
mod tree;
mod upload;
mod xattr;

use std::sync::Arc;

use async_trait::async_trait;
pub(crate) use inspect::inspect;
pub(crate) use open::open_for_reading;
pub(crate) use quarantine::{hash_in_name, move_to_quarantine, quarantine_dir};
use spinetail_protocol::{Partition, PolicyIndex, Suffix, Timestamp};
use tree::Tree;
pub(crate) use tree::{holds_objects, list_if_dir, list_names, list_or_clear};
use upload::FsUpload;
pub(crate) use xattr::read_file_metadata;

use self::content::FsContent;
use self::open::Opened;
use crate::damage_guard::QuarantineCause;
use crate::disk::DeviceIo;
use crate::{
    DamageGuard, Engine, ExpiryRequest, Found, FragmentSelector, Metadata, ObjectKey, ObjectStore,
    ObjectVersions, Removal, Scheme, StoreError, SuffixHashes, Upload, Version,
};

pub(crate) struct FsEngine(Arc<Tree>);

impl FsEngine {
    pub(crate) fn new(disk: Arc<DeviceIo>, policy: PolicyIndex, scheme: Scheme) -> Self {
        Self(Arc::new(Tree::new(disk, policy, scheme)))
    }

    async fn read(&self, place: ObjectKey, wish: &FragmentSelector) -> Result<Opened, StoreError> {
        let wish = wish.clone();
        let opened = self.0.run(move |tree| tree.open(place, &wish)).await?;
        if !matches!(opened, Opened::Nothing) {
            self.0.settle(place).await?;
        }
        Ok(opened)
    }

    fn found(&self, place: ObjectKey, opened: Opened, adapt: fn(&mut FsContent)) -> Found {
        match opened {
            Opened::Nothing => Found::Nothing,
            Opened::Tombstone(timestamp) => Found::Tombstone(timestamp),
            Opened::Object(file, stored) => {
                let object = stored.object.clone();
                let mut content = FsContent::new(self.0.clone(), place, file, stored);
                adapt(&mut content);
                Found::Object(object, Box::new(content))
            }
        }
    }
}

#[async_trait(?Send)]
impl Engine for FsEngine {
    fn scheme(&self) -> Scheme {
        self.0.scheme
    }

    fn damage_guard(&self) -> &Arc<DamageGuard> {
        &self.0.disk.damage_guard
    }

    async fn open(&self, place: ObjectKey, wish: &FragmentSelector) -> Result<Found, StoreError> {
        let opened = match cache::reopen(&self.0, place, wish) {
            Some(opened) => opened,
            None => self
                .read(place, wish)
                .await
                .inspect(|opened| cache::remember(&self.0, place, opened))?,
        };
        Ok(self.found(place, opened, |_| ()))
    }

    async fn open_cold(
        &self,
        place: ObjectKey,
        wish: &FragmentSelector,
    ) -> Result<Found, StoreError> {
        Ok(self.found(place, self.read(place, wish).await?, FsContent::bypass_cache))
    }

    async fn quarantine(
        &self,
        place: ObjectKey,
        version: Version,
        why: String,
    ) -> Result<(), StoreError> {
        self.0.run(move |tree| tree.quarantine(place, version, QuarantineCause::Damage, &why)).await
    }

    async fn quarantine_orphan(
        &self,
        key: ObjectKey,
        version: Version,
        why: String,
    ) -> Result<(), StoreError> {
        self.0.run(move |tree| tree.quarantine(key, version, QuarantineCause::Orphan, &why)).await
    }

    async fn begin(
        &self,
        place: ObjectKey,
        length: Option<u64>,
    ) -> Result<Box<dyn Upload>, StoreError> {
        self.0.disk.claim_space(length.unwrap_or(0)).await?;
        Ok(Box::new(FsUpload::new(self.0.clone(), place, length)))
    }

    async fn mark(
        &self,
        place: ObjectKey,
        version: Version,
        metadata: Metadata,
    ) -> Result<(), StoreError> {
        self.0.disk.claim_mark(version.kind).await?;
        let draft = self.0.run(move |tree| tree.draft_mark(version, &metadata)).await?;
        self.0.publish(place, version, draft).await
    }

    async fn expire_batch(
        &self,
        device: &ObjectStore,
        burials: Vec<ExpiryRequest>,
    ) -> Result<Vec<bool>, StoreError> {
        self.0.expire_batch(device.writes.clone(), burials).await
    }

    async fn commit(
        &self,
        place: ObjectKey,
        timestamp: Timestamp,
        index: u8,
    ) -> Result<(), StoreError> {
        self.0.commit(place, timestamp, index).await
    }

    async fn suffix_hashes(&self, partition: Partition) -> Result<SuffixHashes, StoreError> {
        self.0.run(move |tree| tree.suffix_hashes(partition)).await
    }

    async fn invalidate(
        &self,
        partition: Partition,
        suffixes: Vec<Suffix>,
    ) -> Result<(), StoreError> {
        self.0.run(move |tree| tree.lock(partition)?.invalidate(&suffixes)).await
    }

    async fn partitions(&self) -> Result<Vec<Partition>, StoreError> {
        let list = |tree: &Tree| {
            list_or_clear(&tree.disk.path, &tree.objects_dir, |name| name.parse().ok())
        };
        self.0.run(list).await
    }

    async fn list_versions(
        &self,
        partition: Partition,
        suffixes: Vec<Suffix>,
    ) -> Result<Vec<ObjectVersions>, StoreError> {
        self.0.run(move |tree| tree.list_versions(partition, &suffixes)).await
    }

    async fn remove(&self, partition: Partition, removals: Vec<Removal>) -> Result<(), StoreError> {
        self.0.run(move |tree| tree.remove(partition, &removals)).await
    }

    async fn marked(
        &self,
        place: ObjectKey,
        version: Version,
    ) -> Result<Option<Metadata>, StoreError> {
        self.0.run(move |tree| tree.marked(place, version)).await
    }
}
