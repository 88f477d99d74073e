//! A partition's holdings and suffix hashes, from the index alone.
//!
//! Hashes are remembered in memory until the next checkpoint saves them, and are good until their
//! partition changes.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;

use parking_lot::Mutex;
use spinetail_protocol::codec::{Decoder, Encode, Malformed};
use spinetail_protocol::{Digest, Partition, Suffix};
use spinetail_runtime::Workers;
use spinetail_runtime::memory::{Kind, Reservation};

use super::db::SavedHashes;
use super::key::{Key, Partitioning};
use super::shelf::VolumeStore;
use crate::{ObjectVersions, StoreError, SuffixHash, SuffixHashes};

/// More than this brings on a checkpoint, as does a lack of room in the memory budget.
const MAX_MEMO_BYTES: usize = 4 << 20;
/// Memos draw on the budget in steps of this size, and always get the first.
const MEMO_STEP_BYTES: usize = 256 << 10;
const MEMO_OVERHEAD_BYTES: usize = 64;
/// A job's survey offers its CPU to the core after so many.
const ROWS_AT_A_STRETCH: usize = 128;

/// The stored partition, how often it has been split, and the ring's partition.
type MemoKey = [u8; 9];

enum Memo {
    /// Being worked out by whoever has this ticket. A change takes it away.
    Awaited(u64),
    Known(Vec<u8>),
}

impl Memo {
    fn bytes(&self) -> usize {
        if let Self::Known(hashes) = self { hashes.len() + MEMO_OVERHEAD_BYTES } else { 0 }
    }
}

pub(super) struct Memos {
    by_key: Mutex<BTreeMap<MemoKey, Memo>>,
    reservation: Mutex<Reservation>,
}

impl Default for Memos {
    fn default() -> Self {
        Self { by_key: Mutex::default(), reservation: Reservation::new(Kind::Deferred).into() }
    }
}

fn memo_key(stored: Partition, doublings: u8, partition: Partition) -> MemoKey {
    let [a, b, c, d] = stored.0.to_be_bytes();
    let [e, f, g, h] = partition.0.to_be_bytes();
    [a, b, c, d, doublings, e, f, g, h]
}

impl Memos {
    pub(super) fn bytes(&self) -> usize {
        self.by_key.lock().values().map(Memo::bytes).sum()
    }

    fn need_checkpoint(&self) -> bool {
        let bytes = self.bytes();
        let beyond_first_step = bytes / MEMO_STEP_BYTES * MEMO_STEP_BYTES;
        bytes > MAX_MEMO_BYTES || !self.reservation.lock().try_resize(beyond_first_step)
    }

    pub(super) fn forget(&self, stored: Partition) {
        let keys =
            memo_key(stored, 0, Partition(0))..=memo_key(stored, u8::MAX, Partition(u32::MAX));
        let mut memos = self.by_key.lock();
        while let Some((&key, _)) = memos.range(keys.clone()).next() {
            memos.remove(&key);
        }
    }

    pub(super) fn take(&self) -> Vec<SavedHashes> {
        self.reservation.lock().resize(0);
        let known =
            |(key, memo)| if let Memo::Known(hashes) = memo { Some((key, hashes)) } else { None };
        std::mem::take(&mut *self.by_key.lock()).into_iter().filter_map(known).collect()
    }

    fn get(&self, key: MemoKey) -> Option<Vec<u8>> {
        if let Memo::Known(hashes) = self.by_key.lock().get(&key)? {
            Some(hashes.clone())
        } else {
            None
        }
    }

    fn await_hashes(&self, key: MemoKey) -> u64 {
        let ticket = fastrand::u64(..);
        self.by_key.lock().insert(key, Memo::Awaited(ticket));
        ticket
    }

    /// `None` gives the ticket back.
    fn settle(&self, key: MemoKey, ticket: u64, hashes: Option<Vec<u8>>) {
        let mut memos = self.by_key.lock();
        if matches!(memos.get(&key), Some(Memo::Awaited(held)) if *held == ticket) {
            memos.remove(&key);
            memos.extend(hashes.map(|hashes| (key, Memo::Known(hashes))));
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

/// An answer that leaves garbage out, and the objects that have some.
pub(super) type Surveyed<T> = (T, Vec<Key>);

/// These calls block.
impl VolumeStore {
    fn survey(
        &self,
        partitioning: Partitioning,
        partition: Partition,
        keys: RangeInclusive<Key>,
        mut visit: impl FnMut(ObjectVersions),
    ) -> Result<Vec<Key>, StoreError> {
        let rules = self.rules();
        let mut littered = Vec::new();
        let mut seen = 0_usize;
        self.index.scan(keys, |key, row| {
            // The scan's lock is shared: only the making of the index waits for it.
            if seen.is_multiple_of(ROWS_AT_A_STRETCH) {
                Workers::give_way();
            }
            seen += 1;
            if partitioning.listed_under(key) != partition {
                return;
            }
            let garbage = rules.garbage(&row);
            let mut versions = row.versions();
            littered.extend((!garbage.is_empty()).then_some(key));
            versions.retain(|version| !garbage.contains(version));
            versions.sort();
            if !versions.is_empty() {
                visit(ObjectVersions { hash: key.hash(), versions: versions.into_vec() });
            }
        })?;
        Ok(littered)
    }

    pub(super) fn list_versions(
        &self,
        partition: Partition,
        suffixes: &[Suffix],
    ) -> Result<Surveyed<Vec<ObjectVersions>>, StoreError> {
        let partitioning = self.partitioning();
        let mut holdings = vec![];
        let mut littered = vec![];
        // The scrub asks for hundreds in a row, most of them empty.
        for run in suffixes.chunk_by(|a, b| a.value() + 1 == b.value()) {
            let keys = Key::in_suffixes(partitioning.stored(partition), run[0], run[run.len() - 1]);
            littered.extend(self.survey(partitioning, partition, keys, |one| holdings.push(one))?);
        }
        Ok((holdings, littered))
    }

    pub(super) fn suffix_hashes(
        self: &Arc<Self>,
        partition: Partition,
    ) -> Result<Surveyed<SuffixHashes>, StoreError> {
        let partitioning = self.partitioning();
        let memos = &self.index.memos;
        let stored = partitioning.stored(partition);
        let key = memo_key(stored, partitioning.doublings(), partition);
        let known = memos
            .get(key)
            .map_or_else(|| self.index.saved_hashes(stored, &key), |m| Ok(Some(m)))?;
        if let Some(hashes) = known.and_then(|known| decode(&known).ok()) {
            return Ok((hashes, Vec::new()));
        }
        let ticket = memos.await_hashes(key);
        let hashed = self.hash_partition(partitioning, partition);
        let is_keepable = |(hashes, littered): &&Surveyed<SuffixHashes>| {
            !hashes.0.is_empty() && littered.is_empty() && memos.bytes() < 2 * MAX_MEMO_BYTES
        };
        let keepable = hashed.as_ref().ok().filter(is_keepable);
        memos.settle(key, ticket, keepable.map(|(hashes, _)| encode(hashes)));
        if memos.need_checkpoint() {
            self.checkpoint()?;
        }
        hashed
    }

    fn hash_partition(
        &self,
        partitioning: Partitioning,
        partition: Partition,
    ) -> Result<Surveyed<SuffixHashes>, StoreError> {
        let mut hashes = SuffixHashes::default();
        let mut suffix = Vec::<ObjectVersions>::new();
        let mut finish = |suffix: &mut Vec<ObjectVersions>| {
            let hash = SuffixHash::of(self.scheme, suffix.iter().map(|one| &one.versions[..]));
            hashes.0.extend(suffix.first().map(|one| one.hash.suffix()).zip(hash));
            suffix.clear();
        };
        let keys = Key::in_partition(partitioning.stored(partition));
        let littered = self.survey(partitioning, partition, keys, |holding| {
            if suffix.first().is_some_and(|first| first.hash.suffix() != holding.hash.suffix()) {
                finish(&mut suffix);
            }
            suffix.push(holding);
        })?;
        finish(&mut suffix);
        Ok((hashes, littered))
    }
}
