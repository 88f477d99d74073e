//! The content of the log: each record is one [`Change`] to one object's list of [`Entry`]s.
//!
//! A change names the earlier records that it removes. So replaying the log needs no rules and no
//! clock, and a version is stored together with the removal of those that it replaces, or not at
//! all. An object is the entries that were added under its key and not removed.
//!
//! # Encoding
//!
//! | Term | Encoding |
//! |---|---|
//! | number | LEB128 |
//! | counted | A number, then that many bytes |
//! | timestamp | A number: ticks of 10 µs times 2, plus 1 if a number with the offset follows |
//! | location | Two numbers: a volume, and the offset of a record's payload in it |
//!
//! A record's *label* is its encoded change: the object's key, a byte of flags, an entry if flag 1
//! is set, the offset of its payload as a number if flag 4 is set, the location of a fragment that
//! becomes durable if flag 2 is set, and then the locations of the records that it removes. Without
//! flag 4 the payload follows the label.
//!
//! | Entry field | Present |
//! |---|---|
//! | A byte with the kind and the flags below | Always |
//! | The fragment's index, a byte | Kinds 1 and 2 |
//! | The content type's timestamp | Kind 5 |
//! | The timestamp; then the lengths of metadata and content, as numbers | Always |
//! | The extent's id, a number | Flag `0x10` |
//! | When the fragment arrived, a timestamp | Flag `0x20` |
//!
//! The kinds are 0 data, 1 fragment, 2 durable fragment, 3 durable mark, 4 metadata, 5 metadata
//! with a content type, and 6 tombstone.

use std::ops::Range;

use smallvec::SmallVec;
use spinetail_protocol::Timestamp;
use spinetail_protocol::codec::{Decoder, Encode, Malformed};

use super::key::RowKey;
use super::payload;
use crate::object::{Kind, Version};

/// A position in the log. A record is identified by the position of its payload.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Location {
    pub(super) volume: u32,
    pub(super) offset: u64,
}

impl Location {
    pub(super) fn encode(self, out: &mut Vec<u8>) {
        out.number(self.volume);
        out.number(self.offset);
    }

    pub(super) fn decode(input: &mut Decoder) -> Result<Self, Malformed> {
        Ok(Self { volume: input.small_number()?, offset: input.number()? })
    }
}

/// A stored version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Entry {
    pub(super) version: Version,
    pub(super) location: Location,
    pub(super) metadata_bytes: u32,
    pub(super) length: u64,
    /// The file that holds the content, if the record does not.
    pub(super) extent: Option<u64>,
    /// When a fragment that is not durable arrived.
    pub(super) waiting_since: Option<Timestamp>,
}

const KIND_MASK: u8 = 0x0f;
const HAS_EXTENT: u8 = 0x10;
const IS_WAITING: u8 = 0x20;

impl Entry {
    /// The size of the payload in the volume.
    pub(super) fn bytes(&self) -> u64 {
        let body = if self.extent.is_some() { 0 } else { payload::body_bytes(self.length) };
        u64::from(self.metadata_bytes) + body
    }

    /// Even if that content is empty.
    pub(super) fn has_content_in_volume(&self) -> bool {
        self.extent.is_none() && matches!(self.version.kind, Kind::Data | Kind::Fragment { .. })
    }

    fn encode(&self, out: &mut Vec<u8>) {
        let kind = match self.version.kind {
            Kind::Data => 0,
            Kind::Fragment { durable: false, .. } => 1,
            Kind::Fragment { durable: true, .. } => 2,
            Kind::DurableMark => 3,
            Kind::Meta { content_type: None } => 4,
            Kind::Meta { content_type: Some(_) } => 5,
            Kind::Tombstone => 6,
        };
        let flag = |is_set: bool, flag| if is_set { flag } else { 0 };
        out.push(
            kind | flag(self.extent.is_some(), HAS_EXTENT)
                | flag(self.waiting_since.is_some(), IS_WAITING),
        );
        out.extend(self.version.fragment_index());
        self.version.content_type_timestamp().into_iter().for_each(|time| out.timestamp(time));
        out.timestamp(self.version.timestamp);
        out.number(self.metadata_bytes);
        out.number(self.length);
        self.extent.into_iter().for_each(|extent| out.number(extent));
        self.waiting_since.into_iter().for_each(|time| out.timestamp(time));
    }

    fn decode(input: &mut Decoder, location: Location) -> Result<Self, Malformed> {
        let [tag] = input.array()?;
        let kind = match tag & KIND_MASK {
            0 => Kind::Data,
            kind @ (1 | 2) => Kind::Fragment { index: input.array::<1>()?[0], durable: kind == 2 },
            3 => Kind::DurableMark,
            4 => Kind::Meta { content_type: None },
            5 => Kind::Meta { content_type: Some(input.timestamp()?) },
            6 => Kind::Tombstone,
            _ => return Err(Malformed),
        };
        let has = |flag| tag & flag != 0;
        Ok(Self {
            version: kind.at(input.timestamp()?),
            location,
            metadata_bytes: input.small_number()?,
            length: Some(input.number()?).filter(|length| *length < 1 << 62).ok_or(Malformed)?,
            extent: has(HAS_EXTENT).then(|| input.number()).transpose()?,
            waiting_since: has(IS_WAITING).then(|| input.timestamp()).transpose()?,
        })
    }
}

/// An object's entries: one row of the index.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Row(pub(super) Vec<Entry>);

impl Row {
    pub(super) fn versions(&self) -> SmallVec<[Version; 2]> {
        self.0.iter().map(|entry| entry.version).collect()
    }

    pub(super) fn find(&self, version: Version) -> Option<Entry> {
        self.0.iter().find(|entry| entry.version == version).copied()
    }

    pub(super) fn at(&self, location: Location) -> Option<Entry> {
        self.0.iter().find(|entry| entry.location == location).copied()
    }

    pub(super) fn encode(&self) -> Box<[u8]> {
        let mut out = Vec::with_capacity(32 * self.0.len());
        for entry in &self.0 {
            entry.location.encode(&mut out);
            entry.encode(&mut out);
        }
        out.into()
    }

    pub(super) fn decode(bytes: &[u8]) -> Result<Self, Malformed> {
        let mut input = Decoder(bytes);
        let mut entries = Vec::new();
        while !input.is_empty() {
            let location = Location::decode(&mut input)?;
            entries.push(Entry::decode(&mut input, location)?);
        }
        Ok(Self(entries))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Change {
    pub(super) key: RowKey,
    /// The version in this record's payload.
    pub(super) added: Option<Entry>,
    /// A fragment that becomes durable.
    pub(super) committed: Option<Location>,
    pub(super) removed: Vec<Location>,
}

const ADDS: u8 = 1;
const COMMITS: u8 = 2;
const PAYLOAD_APART: u8 = 4;

/// Where a record's payload is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Placement {
    AfterLabel,
    /// Elsewhere in the same volume.
    Apart,
}

impl Change {
    pub(super) fn none(key: RowKey) -> Self {
        Self { key, added: None, committed: None, removed: Vec::new() }
    }

    pub(super) fn is_none(&self) -> bool {
        self.added.is_none() && self.committed.is_none() && self.removed.is_empty()
    }

    /// The bytes of the volume that the payload takes, if there is one.
    pub(super) fn payload_range(&self) -> Option<Range<u64>> {
        let entry = self.added?;
        Some(entry.location.offset..entry.location.offset.saturating_add(entry.bytes()))
    }

    /// Returns the entries that it removes. Applying a part of the log twice does no harm.
    pub(super) fn apply(&self, row: &mut Row) -> Vec<Entry> {
        let removed =
            row.0.extract_if(.., |entry| self.removed.contains(&entry.location)).collect();
        for entry in row.0.iter_mut().filter(|entry| Some(entry.location) == self.committed) {
            if let Kind::Fragment { durable, .. } = &mut entry.version.kind {
                *durable = true;
                entry.waiting_since = None;
            }
        }
        row.0.extend(self.added.filter(|added| row.at(added.location).is_none()));
        removed
    }

    /// Where the payload is, if the record's label ends at `offset`.
    pub(super) fn placement(&self, offset: u64) -> Placement {
        let is_apart = self.added.is_some_and(|entry| entry.location.offset != offset);
        if is_apart { Placement::Apart } else { Placement::AfterLabel }
    }

    /// Writes the record's *label*, which leaves out where the record itself lies.
    pub(super) fn encode(&self, out: &mut Vec<u8>, placement: Placement) {
        let apart = self.added.filter(|_| placement == Placement::Apart);
        out.extend_from_slice(&self.key.0);
        out.push(
            self.added.map_or(0, |_| ADDS)
                | self.committed.map_or(0, |_| COMMITS)
                | apart.map_or(0, |_| PAYLOAD_APART),
        );
        self.added.iter().for_each(|entry| entry.encode(out));
        apart.iter().for_each(|entry| out.number(entry.location.offset));
        self.committed.iter().chain(&self.removed).for_each(|location| location.encode(out));
    }

    /// `label` ends at `location`.
    pub(super) fn decode(label: &[u8], location: Location) -> Result<Self, Malformed> {
        let input = &mut Decoder(label);
        let key = RowKey(input.array()?);
        let [flags] = input.array()?;
        let mut added = (flags & ADDS != 0).then(|| Entry::decode(input, location)).transpose()?;
        if flags & PAYLOAD_APART != 0 {
            added.as_mut().ok_or(Malformed)?.location.offset = input.number()?;
        }
        let committed = (flags & COMMITS != 0).then(|| Location::decode(input)).transpose()?;
        let removed = std::iter::from_fn(|| (!input.is_empty()).then(|| Location::decode(input)));
        Ok(Self { key, added, committed, removed: removed.collect::<Result<_, _>>()? })
    }
}
