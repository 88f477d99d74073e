//! The rows of listings, and how two versions of one merge. Nothing here touches a table.

mod container;
mod object;

use spinetail_protocol::codec::Decoder;
use spinetail_protocol::{Deadline, Digest, PolicyIndex, Timestamp};
use xxhash_rust::xxh3::xxh3_64_with_seed;

pub use container::ContainerRow;
pub(crate) use container::CountedRow;
pub use object::{Etag, Expiry, ObjectRow};

use crate::error::Result;
use crate::listing::Totals;

/// What LMDB's longest key, 1,982 bytes, leaves for a name.
pub const MAX_NAME_BYTES: usize = 1960;

pub(crate) trait Row: Sized + PartialEq {
    /// This row after `update` has arrived.
    fn merged(&self, update: Self) -> Self;

    /// Whether this row, having beaten `loser`, must enter the feed again for its sender to get it.
    fn must_answer(&self, _loser: &Self) -> bool {
        false
    }

    fn footprint(&self, name: &str, key_policy: PolicyIndex) -> Footprint;
    fn encode(&self, record: &mut Vec<u8>);
    fn decode(record: &mut Decoder) -> Result<Self>;
}

/// What a row contributes to its listing.
pub(crate) struct Footprint {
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

fn details(name: &str, policy: PolicyIndex, encode: impl FnOnce(&mut Vec<u8>)) -> u64 {
    let mut bytes = Vec::with_capacity(96 + name.len());
    encode(&mut bytes);
    bytes.extend_from_slice(name.as_bytes());
    xxh3_64_with_seed(&bytes, policy.0.into())
}
