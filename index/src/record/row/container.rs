//! An account's row for one of its containers.

use spinetail_protocol::codec::{Decoder, Encode};
use spinetail_protocol::listing::Total;
use spinetail_protocol::{Digest, Headers, PolicyIndex, Timestamp, header};

use super::merge::{Contribution, Row, details};
use crate::error::Result;
use crate::record::totals::Totals;

/// What a container tells its account.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ContainerRow {
    pub put_at: Timestamp,
    pub deleted_at: Timestamp,
    pub objects: u64,
    pub bytes: u64,
    pub policy: PolicyIndex,
}

impl ContainerRow {
    const PUT_AT: &str = "X-Put-Timestamp";
    const DELETED_AT: &str = "X-Delete-Timestamp";
    const OBJECTS: &str = "X-Object-Count";
    const BYTES: &str = "X-Bytes-Used";

    /// The headers of the account update that carries this row.
    pub fn headers(&self) -> Headers {
        Headers::new()
            .with_display(Self::PUT_AT, self.put_at)
            .with(Self::DELETED_AT, self.deleted_at_text())
            .with_display(Self::OBJECTS, self.objects)
            .with_display(Self::BYTES, self.bytes)
            .with_display(header::POLICY_INDEX, self.policy)
    }

    /// The inverse of [`Self::headers`]. The error names a header that is missing or invalid.
    pub fn from_headers(headers: &Headers) -> Result<Self, &'static str> {
        fn field<T: std::str::FromStr>(
            all: &Headers,
            name: &'static str,
        ) -> Result<T, &'static str> {
            all.parsed(name).ok_or(name)
        }
        let has_policy = headers.contains(header::POLICY_INDEX);
        Ok(Self {
            put_at: field(headers, Self::PUT_AT)?,
            deleted_at: field(headers, Self::DELETED_AT)?,
            objects: field::<Total>(headers, Self::OBJECTS)?.0,
            bytes: field::<Total>(headers, Self::BYTES)?.0,
            policy: if has_policy { field(headers, header::POLICY_INDEX)? } else { PolicyIndex(0) },
        })
    }

    /// Swift spells "never" as a bare zero, and its accounts hash the text as it arrives.
    pub fn deleted_at_text(&self) -> String {
        if self.deleted_at.is_zero() { "0".into() } else { self.deleted_at.to_string() }
    }

    pub fn is_deleted(&self) -> bool {
        self.deleted_at > self.put_at && self.objects == 0
    }

    pub(crate) fn encode(&self, record: &mut Vec<u8>) {
        record.timestamp(self.put_at);
        record.timestamp(self.deleted_at);
        record.number(self.objects);
        record.number(self.bytes);
        record.number(self.policy.0);
    }

    pub(crate) fn decode(record: &mut Decoder) -> Result<Self> {
        Ok(Self {
            put_at: record.timestamp()?,
            deleted_at: record.timestamp()?,
            objects: record.number()?,
            bytes: record.number()?,
            policy: PolicyIndex(record.small_number()?),
        })
    }
}

/// A row as an account stores it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct CountedRow {
    pub row: ContainerRow,
    /// When the counts reached an account. Without it, a replica that missed a report would
    /// spread its stale counts, as it does in Swift.
    pub counted_at: Timestamp,
}

impl Row for CountedRow {
    fn merged(&self, update: Self) -> Self {
        let put_at = self.row.put_at.max(update.row.put_at);
        let deleted_at = self.row.deleted_at.max(update.row.deleted_at);
        let Self { row, counted_at } = std::cmp::max_by_key(*self, update, |it| {
            (it.counted_at, it.row.objects, it.row.bytes, it.row.policy)
        });
        Self { row: ContainerRow { put_at, deleted_at, ..row }, counted_at }
    }

    /// Hashes leave out `counted_at`, so a peer may have passed over this row while it had equal
    /// counts from an earlier time, and then have taken the loser's.
    fn must_answer(&self, loser: &Self) -> bool {
        let counts = |row: ContainerRow| (row.objects, row.bytes, row.policy);
        counts(self.row) != counts(loser.row)
    }

    fn contribution(&self, name: &str, _: PolicyIndex) -> Contribution {
        let ContainerRow { put_at, objects, bytes, policy, .. } = self.row;
        let is_deleted = self.row.is_deleted();
        let deleted_at = self.row.deleted_at_text();
        Contribution {
            policy,
            totals: Totals { containers: u64::from(!is_deleted), objects, bytes },
            deadline: None,
            deleted_at: is_deleted.then_some(self.row.deleted_at),
            digest: Digest::of(format!("{name}-{put_at}-{deleted_at}-{objects}-{bytes}")),
            // Each replica has its own `counted_at` for one report.
            details: details(name, policy, |record| self.row.encode(record)),
        }
    }

    fn encode(&self, record: &mut Vec<u8>) {
        self.row.encode(record);
        record.timestamp(self.counted_at);
    }

    fn decode(record: &mut Decoder) -> Result<Self> {
        Ok(Self { row: ContainerRow::decode(record)?, counted_at: record.timestamp()? })
    }
}
