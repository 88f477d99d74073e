//! Reading what the packed engine has put in quarantine: copies of single records, extents, and
//! whole volumes. These calls block.

use std::collections::BTreeMap;
use std::fs::File;
use std::path::Path;

use spinetail_protocol::codec::Decoder;
use spinetail_protocol::{NameHash, Timestamp};

use super::change::Row;
use super::key::RowKey;
use super::payload::{ChecksumSeed, SUM_BYTES};
use super::volume_file::{read_header, read_records};
use crate::error::{IoContext, StoreError};
use crate::object::{Metadata, Version};

/// A version in a volume.
pub(crate) struct VolumeRecord {
    pub(crate) hash: NameHash,
    pub(crate) version: Version,
    /// Where its payload starts.
    pub(crate) offset: u64,
    /// The name of the file that holds its content, if the record does not.
    pub(crate) extent: Option<String>,
}

/// The versions in the volume at `path`, except those that its own records remove.
pub(crate) fn records_in_volume(path: &Path, number: u32) -> Result<Vec<VolumeRecord>, StoreError> {
    let file = File::open(path).doing("open", path)?;
    let Some(header) = read_header(&file, path, number)? else { return Ok(Vec::new()) };
    let mut rows = BTreeMap::<RowKey, Row>::new();
    for (_, change) in read_records(&file, header).doing("read", path)?.changes {
        change.apply(rows.entry(change.key).or_default());
    }
    let records = rows.into_iter().flat_map(|(key, row)| {
        row.0.into_iter().map(move |entry| VolumeRecord {
            hash: key.hash(),
            version: entry.version,
            offset: entry.location.offset,
            extent: entry.extent.map(|id| super::extent::file_name(key, id)),
        })
    });
    Ok(records.collect())
}

/// The metadata at the start of a record's payload, and its length. A copy in quarantine lacks
/// the label that had the length, so the metadata ends where its checksum is found to follow.
pub(crate) fn leading_metadata(
    hash: NameHash,
    timestamp: Timestamp,
    payload: &[u8],
) -> Option<(Metadata, usize)> {
    let seed = ChecksumSeed::new(hash, timestamp);
    let mut input = Decoder(payload);
    let _name = input.counted().ok()?;
    loop {
        let length = payload.len() - input.0.len() + SUM_BYTES;
        if let Ok(metadata) = seed.decode_metadata(payload.get(..length)?) {
            return Some((metadata, length));
        }
        // No header has an empty name, so this also ends the search in a run of zeros.
        input.counted().ok().filter(|header_name| !header_name.is_empty())?;
        input.counted().ok()?;
    }
}
