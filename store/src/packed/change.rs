//! What the log says: each record is one [`Change`] to one object's list of [`Entry`]s.
//!
//! A change names the records that it ends, so replaying the log takes no rules and no clock, and
//! a version and the end of those that it replaces are stored together or not at all.

use smallvec::SmallVec;
use spinetail_protocol::Timestamp;
use spinetail_protocol::codec::{Decoder, Encode, Malformed};

use super::key::Key;
use super::payload;
use crate::{Kind, Version};

/// A place in the log. A record is known by that of its payload.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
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
    pub(super) at: Location,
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

    fn encode(&self, out: &mut Vec<u8>) {
        let (kind, index, content_type) = match self.version.kind {
            Kind::Data => (0, None, None),
            Kind::Fragment { index, durable } => (1 + u8::from(durable), Some(index), None),
            Kind::DurableMark => (3, None, None),
            Kind::Meta { content_type } => {
                (4 + u8::from(content_type.is_some()), None, content_type)
            }
            Kind::Tombstone => (6, None, None),
        };
        let flag = |is_set: bool, flag| if is_set { flag } else { 0 };
        out.push(
            kind | flag(self.extent.is_some(), HAS_EXTENT)
                | flag(self.waiting_since.is_some(), IS_WAITING),
        );
        out.extend(index);
        content_type.into_iter().for_each(|time| out.timestamp(time));
        out.timestamp(self.version.timestamp);
        out.number(self.metadata_bytes);
        out.number(self.length);
        self.extent.into_iter().for_each(|extent| out.number(extent));
        self.waiting_since.into_iter().for_each(|time| out.timestamp(time));
    }

    fn decode(input: &mut Decoder, at: Location) -> Result<Self, Malformed> {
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
            at,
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
        self.0.iter().find(|entry| entry.at == location).copied()
    }

    pub(super) fn encode(&self) -> Box<[u8]> {
        let mut out = Vec::with_capacity(32 * self.0.len());
        for entry in &self.0 {
            entry.at.encode(&mut out);
            entry.encode(&mut out);
        }
        out.into()
    }

    pub(super) fn decode(bytes: &[u8]) -> Result<Self, Malformed> {
        let mut input = Decoder(bytes);
        let mut entries = Vec::new();
        while !input.is_empty() {
            let at = Location::decode(&mut input)?;
            entries.push(Entry::decode(&mut input, at)?);
        }
        Ok(Self(entries))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Change {
    pub(super) key: Key,
    /// The version in this record's payload.
    pub(super) added: Option<Entry>,
    /// A fragment that becomes durable.
    pub(super) committed: Option<Location>,
    pub(super) ended: Vec<Location>,
}

const ADDS: u8 = 1;
const COMMITS: u8 = 2;

impl Change {
    pub(super) fn none(key: Key) -> Self {
        Self { key, added: None, committed: None, ended: Vec::new() }
    }

    pub(super) fn is_none(&self) -> bool {
        self.added.is_none() && self.committed.is_none() && self.ended.is_empty()
    }

    pub(super) fn payload_bytes(&self) -> u64 {
        self.added.map_or(0, |entry| entry.bytes())
    }

    /// Returns the entries that it ends. Applying a stretch of the log twice does no harm.
    pub(super) fn apply(&self, row: &mut Row) -> Vec<Entry> {
        let ended = row.0.extract_if(.., |entry| self.ended.contains(&entry.at)).collect();
        for entry in row.0.iter_mut().filter(|entry| Some(entry.at) == self.committed) {
            if let Kind::Fragment { durable, .. } = &mut entry.version.kind {
                *durable = true;
                entry.waiting_since = None;
            }
        }
        row.0.extend(self.added.filter(|added| row.at(added.at).is_none()));
        ended
    }

    /// Writes the record's *label*, which leaves out where the record itself lies.
    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.key.0);
        out.push(self.added.map_or(0, |_| ADDS) | self.committed.map_or(0, |_| COMMITS));
        self.added.iter().for_each(|entry| entry.encode(out));
        self.committed.iter().chain(&self.ended).for_each(|location| location.encode(out));
    }

    pub(super) fn decode(label: &[u8], at: Location) -> Result<Self, Malformed> {
        let input = &mut Decoder(label);
        let key = Key(input.array()?);
        let [flags] = input.array()?;
        let added = (flags & ADDS != 0).then(|| Entry::decode(input, at)).transpose()?;
        let committed = (flags & COMMITS != 0).then(|| Location::decode(input)).transpose()?;
        let ended = std::iter::from_fn(|| (!input.is_empty()).then(|| Location::decode(input)));
        Ok(Self { key, added, committed, ended: ended.collect::<Result<_, _>>()? })
    }
}
