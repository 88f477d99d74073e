//! Listing a partition's objects and computing its suffix hashes, from the index alone.

use std::ops::RangeInclusive;
use std::sync::Arc;

use spinetail_protocol::{Partition, Suffix};
use spinetail_runtime::Workers;

use super::hash_cache::{decode, encode, hashes_key};
use super::key::{Partitioning, RowKey};
use super::volume_store::VolumeStore;
use crate::engine::ObjectVersions;
use crate::error::StoreError;
use crate::object::{SuffixHash, SuffixHashes};

/// A scan yields its CPU after this many rows.
const ROWS_PER_YIELD: usize = 128;

/// A result that leaves garbage out, and the keys of the objects that have some.
pub(super) struct WithGarbage<T> {
    pub(super) result: T,
    pub(super) keys_with_garbage: Vec<RowKey>,
}

/// These calls block.
impl VolumeStore {
    fn scan_objects(
        &self,
        partitioning: Partitioning,
        partition: Partition,
        keys: RangeInclusive<RowKey>,
        mut visit: impl FnMut(ObjectVersions),
    ) -> Result<Vec<RowKey>, StoreError> {
        let rules = self.rules();
        let mut keys_with_garbage = Vec::new();
        let mut seen = 0_usize;
        self.index.scan(keys, |key, row| {
            // Yielding here holds up little: only creating or rebuilding the index waits for the
            // scan's lock.
            if seen.is_multiple_of(ROWS_PER_YIELD) {
                Workers::give_way();
            }
            seen += 1;
            if partitioning.listed_under(key) != partition {
                return;
            }
            let garbage = rules.garbage(&row);
            let mut versions = row.versions();
            keys_with_garbage.extend((!garbage.is_empty()).then_some(key));
            versions.retain(|version| !garbage.contains(version));
            versions.sort();
            if !versions.is_empty() {
                visit(ObjectVersions { hash: key.hash(), versions: versions.into_vec() });
            }
        })?;
        Ok(keys_with_garbage)
    }

    pub(super) fn list_versions(
        &self,
        partition: Partition,
        suffixes: &[Suffix],
    ) -> Result<WithGarbage<Vec<ObjectVersions>>, StoreError> {
        let partitioning = self.partitioning();
        let mut objects = vec![];
        let mut keys_with_garbage = vec![];
        // The scrub asks for hundreds in a row, most of them empty.
        for run in suffixes.chunk_by(|a, b| a.value() + 1 == b.value()) {
            let keys =
                RowKey::in_suffixes(partitioning.stored(partition), run[0], run[run.len() - 1]);
            keys_with_garbage
                .extend(self.scan_objects(partitioning, partition, keys, |one| objects.push(one))?);
        }
        Ok(WithGarbage { result: objects, keys_with_garbage })
    }

    pub(super) fn suffix_hashes(
        self: &Arc<Self>,
        partition: Partition,
    ) -> Result<WithGarbage<SuffixHashes>, StoreError> {
        let partitioning = self.partitioning();
        let hash_cache = &self.index.hash_cache;
        let stored = partitioning.stored(partition);
        let key = hashes_key(stored, partitioning.power_increases(), partition);
        let known = hash_cache
            .get(key)
            .map_or_else(|| self.index.saved_hashes(stored, &key), |m| Ok(Some(m)))?;
        if let Some(hashes) = known.and_then(|known| decode(&known).ok()) {
            return Ok(WithGarbage { result: hashes, keys_with_garbage: Vec::new() });
        }
        let token = hash_cache.begin_computing(key);
        let hashed = self.hash_partition(partitioning, partition);
        let is_cacheable = |hashed: &&WithGarbage<SuffixHashes>| {
            !hashed.result.0.is_empty()
                && hashed.keys_with_garbage.is_empty()
                && !hash_cache.is_full()
        };
        let cacheable = hashed.as_ref().ok().filter(is_cacheable);
        hash_cache.finish_computing(key, token, cacheable.map(|hashed| encode(&hashed.result)));
        if hash_cache.need_checkpoint() {
            self.checkpoint()?;
        }
        hashed
    }

    fn hash_partition(
        &self,
        partitioning: Partitioning,
        partition: Partition,
    ) -> Result<WithGarbage<SuffixHashes>, StoreError> {
        let mut hashes = SuffixHashes::default();
        let mut suffix = Vec::<ObjectVersions>::new();
        let mut finish = |suffix: &mut Vec<ObjectVersions>| {
            let hash = SuffixHash::of(self.scheme, suffix.iter().map(|one| &one.versions[..]));
            hashes.0.extend(suffix.first().map(|one| one.hash.suffix()).zip(hash));
            suffix.clear();
        };
        let keys = RowKey::in_partition(partitioning.stored(partition));
        let keys_with_garbage = self.scan_objects(partitioning, partition, keys, |object| {
            if suffix.first().is_some_and(|first| first.hash.suffix() != object.hash.suffix()) {
                finish(&mut suffix);
            }
            suffix.push(object);
        })?;
        finish(&mut suffix);
        Ok(WithGarbage { result: hashes, keys_with_garbage })
    }
}
