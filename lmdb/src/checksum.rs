//! The checksum at the end of each value, and how far an older file has come in getting them.
//!
//! It is the low four bytes of the value's xxh3, little-endian, seeded with the xxh3 of the key.
//! That in turn is seeded with the table's number, or with 0 if the schema leaves tables out.

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::error::{Error, Result};
use crate::schema::{Schema, Table};

const CHECKSUM_BYTES: usize = 4;

/// In the first table, while checksums are being added: a byte with a table's number, and the
/// first key in that table that has none yet.
pub(crate) const PROGRESS_KEY: &[u8] = b"checksums end at";

/// Which values have a checksum. They are added in the order of tables and keys.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Coverage {
    All,
    Before(Table, Vec<u8>),
}

impl Coverage {
    pub(crate) const NONE: Self = Self::Before(Table(0), Vec::new());

    pub(crate) fn decode(progress: &[u8]) -> Result<Self> {
        let (&table, key) = progress.split_first().ok_or(Error::Damaged("a record is empty"))?;
        Ok(Self::Before(Table(table.into()), key.to_vec()))
    }

    /// `None` once there is no progress to keep.
    pub(crate) fn encode(&self) -> Option<Vec<u8>> {
        let Self::Before(table, key) = self else { return None };
        Some([&[table.0 as u8][..], key].concat())
    }
}

/// The checksums of one table.
#[derive(Clone, Copy)]
pub(crate) struct Checksums<'a> {
    seed: u64,
    /// The first key that has none.
    end: Option<&'a [u8]>,
}

impl<'a> Checksums<'a> {
    pub(crate) fn of(schema: &Schema, table: Table, coverage: &'a Coverage) -> Self {
        let end = match coverage {
            Coverage::Before(current, key) if table == *current => Some(&key[..]),
            Coverage::Before(current, _) if table > *current => Some(&[][..]),
            _ => None,
        };
        Self { seed: if schema.checksums_cover_table { table.0 as u64 } else { 0 }, end }
    }

    /// `None` unless every value has a checksum.
    pub(crate) fn seed_of_all(self) -> Option<u64> {
        self.end.is_none().then_some(self.seed)
    }

    #[inline]
    fn covers(self, key: &[u8]) -> bool {
        self.end.is_none_or(|end| key < end)
    }

    fn compute(self, key: &[u8], value: &[u8]) -> [u8; CHECKSUM_BYTES] {
        (xxh3_64_with_seed(value, xxh3_64_with_seed(key, self.seed)) as u32).to_le_bytes()
    }

    /// Turns a value into what is stored.
    pub(crate) fn append(self, key: &[u8], value: &mut Vec<u8>) {
        if self.covers(key) {
            value.extend(self.compute(key, value));
        }
    }

    /// The value in what was stored.
    pub(crate) fn verify<'v>(self, key: &[u8], stored: &'v [u8]) -> Result<&'v [u8]> {
        match stored.split_last_chunk() {
            _ if !self.covers(key) => Ok(stored),
            Some((value, checksum)) if self.compute(key, value) == *checksum => Ok(value),
            _ => Err(Error::Damaged("a value does not match its checksum")),
        }
    }

    /// As [`Self::verify`], for a value whose whole page has just been verified.
    #[inline]
    pub(crate) fn strip<'v>(self, key: &[u8], stored: &'v [u8]) -> &'v [u8] {
        let checksum_bytes = if self.covers(key) { CHECKSUM_BYTES } else { 0 };
        &stored[..stored.len().saturating_sub(checksum_bytes)]
    }
}
