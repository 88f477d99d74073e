//! Checks of the `fs` engine's parsers, for the fuzz targets.

use std::path::Path;

use spinetail_protocol::pickle::Value;
use xxhash_rust::xxh3::xxh3_64;

use super::hashes::HashesFile;
use super::span_sums::SpanSums;
use super::xattr;
use crate::device::block_sums::BLOCK_BYTES;

pub(crate) fn metadata(pickle: &[u8]) {
    if let Some(metadata) = xattr::decode(pickle) {
        assert_eq!(xattr::decode(&xattr::encode(&metadata)), Some(metadata));
    }
}

pub(crate) fn hashes(pickle: &Value) {
    if let Some(cached) = HashesFile::from_pickle(pickle) {
        assert!(cached.updated.next_up() > cached.updated, "the next write must show");
    }
}

pub(crate) fn span_sums(body: &[u8]) {
    let value = [body, &xxh3_64(body).to_le_bytes()].concat();
    for length in [0, 1, 3 * BLOCK_BYTES as u64, u64::MAX] {
        let decode = |value: &[u8]| SpanSums::decode(value, length, Path::new("")).ok().flatten();
        if let Some(sums) = decode(&value) {
            assert!(length == 0 || sums.at(length - 1).is_some());
            assert_eq!(decode(&sums.encode()), Some(sums));
        }
    }
}
