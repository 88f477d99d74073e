//! What every kind of row can do, and what it contributes to its listing.

use spinetail_protocol::codec::Decoder;
use spinetail_protocol::{Deadline, Digest, PolicyIndex, Timestamp};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::error::Result;
use crate::record::totals::Totals;

pub(crate) trait Row: Sized + PartialEq {
    /// This row after `update` has arrived.
    fn merged(&self, update: Self) -> Self;

    /// Whether this row, having beaten `loser`, must enter the feed again for its sender to get it.
    fn must_answer(&self, _loser: &Self) -> bool {
        false
    }

    fn contribution(&self, name: &str, key_policy: PolicyIndex) -> Contribution;
    fn encode(&self, record: &mut Vec<u8>);
    fn decode(record: &mut Decoder) -> Result<Self>;
}

/// What a row contributes to its listing.
pub(crate) struct Contribution {
    pub policy: PolicyIndex,
    pub totals: Totals,
    /// When the totals stop counting.
    pub deadline: Option<Deadline>,
    pub deleted_at: Option<Timestamp>,
    /// Its share of the listing's hash, as Swift computes it.
    pub digest: Digest,
    /// Its share of our own hash, which covers every field that replicas must agree on.
    pub details: u64,
}

pub(super) fn details(name: &str, policy: PolicyIndex, encode: impl FnOnce(&mut Vec<u8>)) -> u64 {
    let mut bytes = Vec::with_capacity(96 + name.len());
    encode(&mut bytes);
    bytes.extend_from_slice(name.as_bytes());
    xxh3_64_with_seed(&bytes, policy.0.into())
}

/// A container has one row whatever its policy, so all rows are keyed alike.
pub(crate) const KEY_POLICY: PolicyIndex = PolicyIndex(0);
