//! The layout of `auditor/agenda.mdb`, an LMDB file. This is version 1.
//!
//! | Table | Key | Value |
//! |---|---|---|
//! | `reminders` | Time in seconds (8 bytes), policy (4), partition (4), name hash (16) | The scrub's round when the entry was written (4) |
//! | `state` | `state` | Version, round, and the scrub's policy, partition and slice (4 each) |
//!
//! Numbers are big-endian in keys and little-endian in values. Each value ends in the low 4 bytes
//! of its xxh3, seeded with the xxh3 of its key.

use std::ops::Bound;
use std::path::Path;

use spinetail_lmdb::{Env, Schema, Table, View, WriteTxn};
use spinetail_protocol::{Deadline, Digest, NameHash, Partition, PolicyIndex};

use super::entry::{ExpiryEntry, ScrubPosition};
use crate::device::lmdb::{Format, LmdbError};
use crate::error::StoreError;

const FORMAT_VERSION: u32 = 1;
const STATE_KEY: &[u8] = b"state";
const STATE: Table = Table(0);
pub(super) const ENTRIES: Table = Table(1);

pub(crate) static FORMAT: Format = Format {
    name: "agenda",
    schema: Schema {
        tables: &["state", "reminders"],
        version_key: STATE_KEY,
        parse_version: |state| Some(u32::from_le_bytes(*state.first_chunk()?).into()),
        newest_version: FORMAT_VERSION as u64,
        version_without_checksums: None,
        checksums_cover_table: false,
    },
};

impl ExpiryEntry {
    pub(super) fn key(&self) -> Vec<u8> {
        [
            &self.at.secs().to_be_bytes()[..],
            &self.policy.0.to_be_bytes(),
            &self.partition.0.to_be_bytes(),
            self.hash.bytes(),
        ]
        .concat()
    }

    pub(super) fn from_key(key: &[u8]) -> Option<Self> {
        let (at, rest) = key.split_first_chunk()?;
        let (&policy, rest) = rest.split_first_chunk()?;
        let (&partition, hash) = rest.split_first_chunk()?;
        let at = Some(Deadline::from_secs(u64::from_be_bytes(*at)))
            .filter(|read| read.secs().to_be_bytes() == *at)?;
        let policy = PolicyIndex(u32::from_be_bytes(policy));
        let partition = Partition(u32::from_be_bytes(partition));
        Some(Self { at, policy, partition, hash: NameHash(Digest(hash.try_into().ok()?)) })
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct ScrubState {
    /// The number of the scrub's current round. Each entry stores the round in which it was last
    /// written.
    pub round: u32,
    pub scrub_position: ScrubPosition,
}

impl ScrubState {
    fn encode(self) -> Vec<u8> {
        let ScrubPosition { policy, partition, slice } = self.scrub_position;
        let fields = [FORMAT_VERSION, self.round, policy.0, partition.0, slice.into()];
        fields.map(u32::to_le_bytes).concat()
    }

    pub(super) fn load(view: View) -> Result<Self, LmdbError> {
        let Some(stored) = view.get(STATE, STATE_KEY)? else { return Ok(Self::default()) };
        let fields: Vec<_> = stored.as_chunks().0.iter().copied().map(u32::from_le_bytes).collect();
        let [FORMAT_VERSION, round, policy, partition, slice] = fields[..] else {
            return Err(LmdbError::MALFORMED);
        };
        let scrub_position = ScrubPosition {
            policy: PolicyIndex(policy),
            partition: Partition(partition),
            slice: slice as u16,
        };
        Ok(Self { round, scrub_position })
    }

    pub(super) fn store(self, txn: &mut WriteTxn) -> Result<(), LmdbError> {
        Ok(txn.put(STATE, STATE_KEY, &self.encode())?)
    }
}

/// Makes the file if there is none.
pub(super) fn open(path: &Path) -> Result<Env, StoreError> {
    FORMAT.open(path, &[(STATE_KEY, &ScrubState::default().encode())])
}

/// Up to `limit` entries after `after`, each with its round.
pub(super) fn page(
    view: View,
    after: Option<ExpiryEntry>,
    limit: usize,
) -> Result<Vec<(ExpiryEntry, u32)>, LmdbError> {
    let after = after.map(|entry| entry.key());
    let range = (after.as_deref().map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded);
    let decode = |(key, round): (&[u8], &[u8])| {
        Some((ExpiryEntry::from_key(key)?, u32::from_le_bytes(round.try_into().ok()?)))
    };
    let pairs = view.range(ENTRIES, range)?.take(limit);
    pairs.map(|pair| decode(pair?).ok_or(LmdbError::MALFORMED)).collect()
}
