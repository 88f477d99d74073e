//! Suffix hashes that are cached in memory until the next checkpoint saves them. They are valid
//! until their partition changes.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use spinetail_protocol::codec::{Decoder, Encode, Malformed};
use spinetail_protocol::{Digest, Partition, Suffix};
use spinetail_runtime::memory::{Kind, Reservation};

use super::db::SavedHashes;
use crate::object::{SuffixHash, SuffixHashes};

/// More than this brings on a checkpoint, as does a lack of room in the memory budget.
const MAX_CACHED_BYTES: usize = 4 << 20;
/// The cache draws on the memory budget in steps of this size, and always gets the first.
const STEP_BYTES: usize = 256 << 10;
const ENTRY_OVERHEAD_BYTES: usize = 64;

/// The stored partition, how often it has been split, and the ring's partition.
type HashesKey = [u8; 9];

enum CachedHashes {
    /// Being computed by whoever has this token. A change to the partition removes the token, so
    /// that the outdated result is not cached.
    Computing(u64),
    Known(Vec<u8>),
}

impl CachedHashes {
    fn bytes(&self) -> usize {
        if let Self::Known(hashes) = self { hashes.len() + ENTRY_OVERHEAD_BYTES } else { 0 }
    }
}

#[derive(Default)]
struct Entries {
    by_key: BTreeMap<HashesKey, CachedHashes>,
    /// Kept as they change, since it is asked for after every partition.
    bytes: usize,
}

impl Entries {
    fn insert(&mut self, key: HashesKey, cached: CachedHashes) {
        self.remove(key);
        self.bytes += cached.bytes();
        self.by_key.insert(key, cached);
    }

    fn remove(&mut self, key: HashesKey) {
        self.bytes -= self.by_key.remove(&key).map_or(0, |removed| removed.bytes());
    }
}

pub(super) struct HashCache {
    entries: Mutex<Entries>,
    reservation: Mutex<Reservation>,
}

impl Default for HashCache {
    fn default() -> Self {
        Self { entries: Mutex::default(), reservation: Reservation::new(Kind::Deferred).into() }
    }
}

pub(super) fn hashes_key(
    stored: Partition,
    power_increases: u8,
    partition: Partition,
) -> HashesKey {
    let [a, b, c, d] = stored.0.to_be_bytes();
    let [e, f, g, h] = partition.0.to_be_bytes();
    [a, b, c, d, power_increases, e, f, g, h]
}

impl HashCache {
    pub(super) fn bytes(&self) -> usize {
        self.entries.lock().bytes
    }

    pub(super) fn need_checkpoint(&self) -> bool {
        let bytes = self.bytes();
        let beyond_first_step = bytes / STEP_BYTES * STEP_BYTES;
        bytes > MAX_CACHED_BYTES || !self.reservation.lock().try_resize(beyond_first_step)
    }

    /// Whether checkpoints have fallen so far behind that nothing more may be cached.
    pub(super) fn is_full(&self) -> bool {
        self.bytes() >= 2 * MAX_CACHED_BYTES
    }

    pub(super) fn forget(&self, stored: Partition) {
        let keys =
            hashes_key(stored, 0, Partition(0))..=hashes_key(stored, u8::MAX, Partition(u32::MAX));
        let mut entries = self.entries.lock();
        while let Some((&key, _)) = entries.by_key.range(keys.clone()).next() {
            entries.remove(key);
        }
    }

    pub(super) fn take(&self) -> Vec<SavedHashes> {
        self.reservation.lock().resize(0);
        let known = |(key, cached)| {
            if let CachedHashes::Known(hashes) = cached { Some((key, hashes)) } else { None }
        };
        std::mem::take(&mut *self.entries.lock()).by_key.into_iter().filter_map(known).collect()
    }

    pub(super) fn get(&self, key: HashesKey) -> Option<Vec<u8>> {
        if let CachedHashes::Known(hashes) = self.entries.lock().by_key.get(&key)? {
            Some(hashes.clone())
        } else {
            None
        }
    }

    pub(super) fn begin_computing(&self, key: HashesKey) -> u64 {
        let token = fastrand::u64(..);
        self.entries.lock().insert(key, CachedHashes::Computing(token));
        token
    }

    /// Stores `hashes` if the token is still valid. `None` only gives the token back.
    pub(super) fn finish_computing(&self, key: HashesKey, token: u64, hashes: Option<Vec<u8>>) {
        let mut entries = self.entries.lock();
        if matches!(entries.by_key.get(&key), Some(CachedHashes::Computing(it)) if *it == token) {
            match hashes {
                Some(hashes) => entries.insert(key, CachedHashes::Known(hashes)),
                None => entries.remove(key),
            }
        }
    }
}

pub(super) fn encode(hashes: &SuffixHashes) -> Vec<u8> {
    let mut out = Vec::new();
    for (suffix, hash) in &hashes.0 {
        out.extend(suffix.value().to_le_bytes());
        out.number(hash.0.len() as u64);
        for (index, digest) in &hash.0 {
            out.number(index.map_or(0, |index| u64::from(index) + 1));
            out.extend(digest.0);
        }
    }
    out
}

pub(super) fn decode(bytes: &[u8]) -> Result<SuffixHashes, Malformed> {
    let mut input = Decoder(bytes);
    let mut hashes = SuffixHashes::default();
    while !input.is_empty() {
        let suffix = Suffix::new(u16::from_le_bytes(input.array()?)).ok_or(Malformed)?;
        let digests = (0..input.number()?).map(|_| {
            Ok((input.number()?.checked_sub(1).map(|index| index as u8), Digest(input.array()?)))
        });
        hashes.0.insert(suffix, SuffixHash(digests.collect::<Result<_, _>>()?));
    }
    Ok(hashes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_size_follows_what_is_stored_replaced_and_forgotten() {
        let cache = HashCache::default();
        let store = |partition, bytes| {
            let key = hashes_key(Partition(partition), 0, Partition(partition));
            cache.finish_computing(key, cache.begin_computing(key), Some(vec![0; bytes]));
        };
        store(1, 100);
        store(2, 200);
        store(1, 10);
        assert_eq!(cache.bytes(), 210 + 2 * ENTRY_OVERHEAD_BYTES);
        cache.forget(Partition(2));
        assert_eq!(cache.bytes(), 10 + ENTRY_OVERHEAD_BYTES);
        assert_eq!((cache.take().len(), cache.bytes()), (1, 0));
    }
}
