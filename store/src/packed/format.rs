//! The bytes of a volume: a header, records, and once it is sealed a directory of them. No I/O.
//!
//! Every checksum after the header is seeded with the volume's secret and with the offset of what
//! it covers. So a search for the next record after damage can't be fooled by content, even by a
//! copy of this volume. Fixed-size numbers are little-endian, and xxh3 has 64 bits.
//!
//! # Header
//!
//! It stands at offset 0 and again at 4096. Later versions must keep its size, magic, version and
//! checksum in place.
//!
//! | Bytes | Field |
//! |---|---|
//! | 16 | `spinetail volume` |
//! | 4 | Version: 2 |
//! | 4 | The volume's number, as in its name |
//! | 8 | A random secret |
//! | 1 | The partition power that keys use, or 255 if it is unknown |
//! | 8 | xxh3 of the above |
//!
//! # Records
//!
//! They follow from offset 4137, in *runs* with no padding. Between the runs lie the payloads that
//! cores have written *apart* from their labels, with zeros to align their content. In version 1
//! there is only one run, and every payload follows its label.
//!
//! | Bytes | Field |
//! |---|---|
//! | 4 | `\xf5rec` |
//! | 8 | xxh3 of the next two fields, seeded with the secret xor the record's offset |
//! | 4 | The label's length |
//! | | The label: see `change` |
//! | | The payload, if the label adds a version that is not apart: see `payload` |
//!
//! A record with an empty label is a *sync marker*: all records before it were synced, with their
//! payloads. Each later run starts with a sync marker whose label is 8 bytes: the offset at which
//! the synced records of the run before it ended. In a scan, any other gap before a sync marker is damage, which is logged
//! and skipped. After the last marker a write may have been torn, so a record counts only if its
//! whole payload passes its checksums. A 4 KiB piece that the disk can't read is scanned as zeros,
//! and is damage wherever it lies.
//!
//! # Directory
//!
//! A sealed volume ends in a directory. For each record but sync markers, it has the offset of
//! the label's end as a number, and the counted label. Then come 8 bytes with the directory's offset, and
//! the directory's xxh3, seeded with the secret xor the complement of that offset.

use std::ops::Range;
use std::sync::LazyLock;

use memchr::memmem::Finder;
use spinetail_protocol::codec::{Decoder, Encode, Malformed};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::change::{Change, Location, Placement};
use super::payload::Payload;

pub(super) const VERSION: u32 = 2;
const VOLUME_MAGIC: &[u8; 16] = b"spinetail volume";
pub(super) const HEADER_BYTES: usize = 41;
/// Nothing can be checked without the secret, so the header is in two blocks.
pub(super) const HEADER_OFFSETS: [u64; 2] = [0, 4096];
pub(super) const FIRST_RECORD: u64 = HEADER_OFFSETS[1] + HEADER_BYTES as u64;

const RECORD_MAGIC: &[u8; 4] = b"\xf5rec";
/// The magic, the check, and the label's length.
const FRAME_BYTES: usize = 16;
/// The bound keeps content that is full of false frames from costing much to reject.
const MAX_LABEL_BYTES: usize = 1 << 18;
pub(super) const MAX_FRAME_BYTES: u64 = (FRAME_BYTES + MAX_LABEL_BYTES) as u64;
pub(super) const MAX_MARKER_BYTES: u64 = FRAME_BYTES as u64 + 8;
/// The directory's offset, and its check.
pub(super) const TRAILER_BYTES: usize = 16;
const NO_POWER: u8 = 0xff;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct VolumeHeader {
    pub(super) number: u32,
    pub(super) secret: u64,
    pub(super) base_power: Option<u8>,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum HeaderError {
    Damaged,
    Newer(u32),
}

impl From<Malformed> for HeaderError {
    fn from(_: Malformed) -> Self {
        Self::Damaged
    }
}

/// The start of a record, whose checksum is right.
pub(super) struct Frame<'a> {
    pub(super) start: u64,
    pub(super) label_end: u64,
    label: &'a [u8],
    pub(super) change: Option<Change>,
}

impl Frame<'_> {
    /// The end of the record, with its payload unless that is apart.
    pub(super) fn end(&self) -> u64 {
        let payload = self.change.as_ref().and_then(Change::payload_range);
        payload.filter(|it| it.start == self.label_end).map_or(self.label_end, |it| it.end)
    }

    pub(super) fn previous_run_end(&self) -> Option<u64> {
        self.label.try_into().ok().map(u64::from_le_bytes)
    }

    pub(super) fn is_sync_marker(&self) -> bool {
        self.label.is_empty() || self.previous_run_end().is_some()
    }
}

/// The records that were found in a volume.
#[derive(Debug, Default)]
pub(super) struct VolumeScan {
    /// Each with the offset of its label's end.
    pub(super) changes: Vec<(u64, Change)>,
    /// The end of the last whole record.
    pub(super) end: u64,
    /// Ranges that can't be read, or that were synced and now hold no record.
    pub(super) damage: Vec<Range<u64>>,
    pub(super) has_several_runs: bool,
}

impl VolumeScan {
    /// The end of the last record or payload.
    pub(super) fn used_bytes(&self) -> u64 {
        let payloads = self.changes.iter().filter_map(|(_, change)| change.payload_range());
        payloads.map(|payload| payload.end).fold(self.end, u64::max)
    }
}

impl VolumeHeader {
    pub(super) fn encode(self) -> Vec<u8> {
        let mut out = VOLUME_MAGIC.to_vec();
        out.extend(VERSION.to_le_bytes());
        out.extend(self.number.to_le_bytes());
        out.extend(self.secret.to_le_bytes());
        out.push(self.base_power.unwrap_or(NO_POWER));
        out.extend(xxh3_64(&out).to_le_bytes());
        out
    }

    pub(super) fn decode(bytes: &[u8; HEADER_BYTES]) -> Result<Self, HeaderError> {
        let mut input = Decoder(bytes);
        let magic = input.array()?;
        let version = u32::from_le_bytes(input.array()?);
        let number = u32::from_le_bytes(input.array()?);
        let secret = u64::from_le_bytes(input.array()?);
        let [power] = input.array()?;
        let check = xxh3_64(&bytes[..HEADER_BYTES - 8]).to_le_bytes();
        match version {
            _ if magic != *VOLUME_MAGIC || input.0 != check => Err(HeaderError::Damaged),
            ..=VERSION => {
                Ok(Self { number, secret, base_power: (power != NO_POWER).then_some(power) })
            }
            _ => Err(HeaderError::Newer(version)),
        }
    }

    fn check(self, offset: u64, bytes: &[u8]) -> [u8; 8] {
        xxh3_64_with_seed(bytes, self.secret ^ offset).to_le_bytes()
    }

    fn location(self, offset: u64) -> Location {
        Location { volume: self.number, offset }
    }

    /// Adds a frame for the label that `write_label` writes, to `out`, which starts at `base`.
    pub(super) fn frame(
        self,
        out: &mut Vec<u8>,
        base: u64,
        write_label: impl FnOnce(&mut Vec<u8>),
    ) {
        let start = out.len();
        out.extend(RECORD_MAGIC);
        out.resize(start + FRAME_BYTES, 0);
        write_label(out);
        let label_bytes = (out.len() - start - FRAME_BYTES) as u32;
        out[start + 12..][..4].copy_from_slice(&label_bytes.to_le_bytes());
        let check = self.check(base.wrapping_add(start as u64), &out[start + 12..]);
        out[start + 4..][..8].copy_from_slice(&check);
    }

    /// Adds a record to `out`, which starts at `base`, and returns the offset of its label's end.
    /// Without a `payload`, the change adds no version or has the location of one that is apart.
    pub(super) fn append(
        self,
        out: &mut Vec<u8>,
        base: u64,
        change: &mut Change,
        payload: Option<&Payload>,
    ) -> u64 {
        let placement = if payload.is_some() { Placement::AfterLabel } else { Placement::Apart };
        self.frame(out, base, |out| change.encode(out, placement));
        let offset = base.wrapping_add(out.len() as u64);
        if let (Some(entry), Some(payload)) = (&mut change.added, payload) {
            entry.location = self.location(offset);
            payload.iter().for_each(|piece| out.extend_from_slice(piece));
        }
        offset
    }

    /// Adds a sync marker to `out`, which starts at `base`. If it starts a run, the synced records of
    /// the run before end at `previous_run_end`.
    pub(super) fn append_sync_marker(
        self,
        out: &mut Vec<u8>,
        base: u64,
        previous_run_end: Option<u64>,
    ) {
        self.frame(out, base, |out| {
            out.extend(previous_run_end.iter().flat_map(|it| it.to_le_bytes()))
        });
    }

    /// The first sound frame that starts in `starts`. `bytes` are the volume's from `base` on.
    pub(super) fn first_frame(
        self,
        bytes: &[u8],
        base: u64,
        starts: Range<u64>,
    ) -> Option<Frame<'_>> {
        static FINDER: LazyLock<Finder> = LazyLock::new(|| Finder::new(RECORD_MAGIC));
        let rest = bytes.get((starts.start - base) as usize..)?;
        let candidates = FINDER.find_iter(rest).map(|at| (starts.start + at as u64, &rest[at..]));
        let mut candidates = candidates.take_while(|(start, _)| *start < starts.end);
        candidates.find_map(|(start, bytes)| self.frame_at(start, bytes))
    }

    fn frame_at(self, start: u64, bytes: &[u8]) -> Option<Frame<'_>> {
        let mut input = Decoder(bytes.strip_prefix(RECORD_MAGIC)?);
        let check = input.array().ok()?;
        let covered = input.0;
        let label_bytes = u32::from_le_bytes(input.array().ok()?) as usize;
        let covered = covered.get(..4 + label_bytes).filter(|_| label_bytes <= MAX_LABEL_BYTES)?;
        (self.check(start, covered) == check).then_some(())?;
        let label = &covered[4..];
        let label_end = start + (FRAME_BYTES + label_bytes) as u64;
        let change = Change::decode(label, self.location(label_end)).ok();
        Some(Frame { start, label_end, label, change })
    }

    /// The trailer for `directory`, which is to lie at `offset`.
    pub(super) fn trailer(self, offset: u64, directory: &[u8]) -> Vec<u8> {
        [offset.to_le_bytes(), self.check(!offset, directory)].concat()
    }

    /// `None` unless `sealed`, which runs from `offset` to the end, is a directory and its trailer.
    pub(super) fn read_directory(self, offset: u64, sealed: &[u8]) -> Option<VolumeScan> {
        let (directory, trailer) = sealed.split_last_chunk::<TRAILER_BYTES>()?;
        (self.trailer(offset, directory) == trailer).then_some(())?;
        let mut input = Decoder(directory);
        let mut changes = Vec::new();
        while !input.is_empty() {
            let location = self.location(input.number().ok()?);
            let change = Change::decode(input.counted().ok()?, location).ok()?;
            let is_before = (FIRST_RECORD..=offset).contains(&location.offset);
            (is_before && lies_within(&change, offset)).then_some(())?;
            changes.push((location.offset, change));
        }
        Some(VolumeScan { changes, end: offset, ..VolumeScan::default() })
    }
}

/// Adds the line for a record whose label ends at `offset`.
pub(super) fn list_in_directory(directory: &mut Vec<u8>, offset: u64, change: &Change) {
    let mut label = Vec::with_capacity(64);
    change.encode(&mut label, change.placement(offset));
    directory.number(offset);
    directory.counted(label);
}

/// Readers size their buffers by the length of a payload.
pub(super) fn lies_within(change: &Change, end: u64) -> bool {
    change.payload_range().is_none_or(|payload| FIRST_RECORD <= payload.start && payload.end <= end)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::packed::key::RowKey;

    #[test]
    fn a_directory_lists_only_records_that_lie_before_it() {
        let header = VolumeHeader { number: 1, secret: 2, base_power: None };
        let end = 5000;
        for (offset, is_read) in [(0, false), (end, true), (end + 1, false), (u64::MAX, false)] {
            let mut sealed = Vec::new();
            list_in_directory(&mut sealed, offset, &Change::none(RowKey([0; 20])));
            sealed.extend(header.trailer(end, &sealed));
            assert_eq!(header.read_directory(end, &sealed).is_some(), is_read, "{offset}");
        }
    }
}
