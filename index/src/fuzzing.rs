//! What the fuzz targets check of this crate's private parsers. Each check panics if it fails.

use std::fmt::Debug;

use spinetail_protocol::PolicyIndex;
use spinetail_protocol::codec::Decoder;
use spinetail_protocol::constraints::Tier;

use crate::edit::sync_bookmark::Bookmark;
use crate::edit::sync_points::{decode_points, encode_points};
use crate::error::Result;
use crate::record::feed::FeedEntry;
use crate::record::listing::Listing;
use crate::record::metadata::Metadata;
use crate::record::row::{CountedRow, ObjectRow, Row};
use crate::record::shard_range::{decode_range, encode_range, range_key};

pub use crate::db::fuzzing::redo_log;
pub use crate::wire::fuzzing::{TIERS, json, row_travels};

/// Reads `input` as each kind of record in the tables.
pub fn records(input: &[u8]) {
    row::<ObjectRow>(input);
    row::<CountedRow>(input);
    let listing =
        reads_back(input, |record| Listing::decode(1, &mut Decoder(record)), Listing::encode);
    let metadata = reads_back(input, |record| Metadata::decode(Some(record)), Metadata::encode);
    if let Some(listing) = listing {
        listing.summary_with(&metadata.unwrap_or_default());
    }
    reads_back(input, Bookmark::decode, Bookmark::encode);
    reads_back(input, |record| decode_range(&range_key(1, "a/c"), record), encode_range);
    reads_back(input, decode_points, encode_points);
    let (key, record) = input.split_at(input.len().min(4));
    for tier in [Tier::Account, Tier::Container] {
        let _ = FeedEntry::decode(tier, key, record).map(|entry| entry.digest());
    }
}

fn row<R: Row + Debug>(input: &[u8]) {
    let encode = |row: &R| {
        let mut record = Vec::new();
        row.encode(&mut record);
        record
    };
    if let Some(row) = reads_back(input, |record| R::decode(&mut Decoder(record)), encode) {
        row.contribution("name", PolicyIndex(0));
    }
}

fn reads_back<T: PartialEq + Debug>(
    input: &[u8],
    decode: impl Fn(&[u8]) -> Result<T>,
    encode: impl Fn(&T) -> Vec<u8>,
) -> Option<T> {
    let value = decode(input).ok()?;
    assert_eq!(decode(&encode(&value)).as_ref(), Ok(&value));
    Some(value)
}
