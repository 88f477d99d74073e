//! A listing's change feed: each row once, in the order of its last change.

use spinetail_protocol::codec::{Decoder, Encode};
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::{Digest, PolicyIndex, Timestamp};

use crate::db::{Table, View};
use crate::error::{Fault, Result};
use crate::record::listing::Listing;
use crate::record::row::{ContainerRow, Contribution, CountedRow, KEY_POLICY, ObjectRow, Row};

/// A page ends once its rows take this much room as they are stored.
const PAGE_BYTES: usize = 512 << 10;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FeedEntry {
    pub sequence: u64,
    pub name: String,
    pub row: FeedRow,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum FeedRow {
    Object(PolicyIndex, ObjectRow),
    /// With the time at which its counts reached an account, which stock Swift does not know.
    Container(ContainerRow, Option<Timestamp>),
}

impl FeedEntry {
    /// From a pair in one of the tables of rows.
    pub(crate) fn decode(tier: Tier, key: &[u8], record: &[u8]) -> Result<Self> {
        let mut key = Decoder(key);
        let record = &mut Decoder(record);
        let _listing = key.number()?;
        let policy = PolicyIndex(key.small_number()?);
        let sequence = record.number()?;
        let row = if tier == Tier::Account {
            let CountedRow { row, counted_at } = CountedRow::decode(record)?;
            FeedRow::Container(row, Some(counted_at))
        } else {
            FeedRow::Object(policy, ObjectRow::decode(record)?)
        };
        let name = str::from_utf8(key.0).map_err(|_| Fault::Damaged)?.into();
        Ok(Self { sequence, name, row })
    }

    /// Its share of the listing's hash, as Swift computes it.
    pub fn digest(&self) -> Digest {
        self.contribution().digest
    }

    pub(crate) fn contribution(&self) -> Contribution {
        match self.row {
            FeedRow::Object(policy, ref row) => row.contribution(&self.name, policy),
            FeedRow::Container(row, counted_at) => {
                let counted_at = counted_at.unwrap_or_default();
                CountedRow { row, counted_at }.contribution(&self.name, KEY_POLICY)
            }
        }
    }
}

/// A row's record, and the table that has it.
pub(crate) fn find_record<'t>(view: View<'t>, key: &[u8]) -> Result<Option<(Table, &'t [u8])>> {
    find_in(|table| view.get(table, key))
}

pub(crate) fn find_in<'t>(
    get: impl Fn(Table) -> Result<Option<&'t [u8]>>,
) -> Result<Option<(Table, &'t [u8])>> {
    for table in [Table::Rows, Table::HiddenRows] {
        if let Some(record) = get(table)? {
            return Ok(Some((table, record)));
        }
    }
    Ok(None)
}

impl Listing {
    pub(crate) fn feed_key(&self, sequence: u64) -> Vec<u8> {
        let mut key = Vec::with_capacity(16);
        key.number(self.number);
        key.extend(sequence.to_be_bytes());
        key
    }

    pub(crate) fn feed_page(
        &self,
        view: View,
        after: u64,
        max_rows: usize,
    ) -> Result<Vec<FeedEntry>> {
        let span = self.feed_key(after.saturating_add(1))..self.key_span().end;
        let mut page = Vec::new();
        let mut bytes = 0;
        for pair in view.within(Table::Feed, &span)?.take(max_rows) {
            let key = pair?.1;
            let (_, record) = find_record(view, key)?.ok_or(Fault::Damaged)?;
            page.push(FeedEntry::decode(self.address.tier, key, record)?);
            bytes += key.len() + record.len();
            if bytes >= PAGE_BYTES {
                break;
            }
        }
        Ok(page)
    }
}
