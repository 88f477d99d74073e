//! The rows of listings, and how two versions of one merge. Nothing here touches a table.

mod container;
mod object;

use spinetail_protocol::{Deadline, Digest, PolicyIndex};

pub use container::ContainerRow;
pub use object::{Etag, Expiry, ObjectRow};

use crate::codec::Decoder;
use crate::error::Result;
use crate::listing::Totals;

/// What LMDB's longest key, 1,982 bytes, leaves for a name.
pub const MAX_NAME_BYTES: usize = 1960;

pub(crate) trait Row: Sized + PartialEq {
    /// This row after `update` has arrived.
    fn merged(&self, update: Self) -> Self;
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
    pub is_deleted: bool,
    /// Its share of the listing's hash, as Swift computes it.
    pub digest: Digest,
}
