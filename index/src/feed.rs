//! A listing's change feed: each row once, in the order of its last change.

use spinetail_protocol::codec::{Decoder, Encode};
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::{Digest, PolicyIndex, Timestamp};

use crate::Index;
use crate::account::KEY_POLICY;
use crate::db::{Table, View};
use crate::edit::{Editor, check_name};
use crate::error::{Fault, IndexError, Rejection, Result};
use crate::listing::{Address, Listing};
use crate::row::{ContainerRow, CountedRow, Footprint, ObjectRow, Row};
use crate::sync_points::{Source, SyncPoint};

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
        self.footprint().digest
    }

    pub(crate) fn footprint(&self) -> Footprint {
        match self.row {
            FeedRow::Object(policy, ref row) => row.footprint(&self.name, policy),
            FeedRow::Container(row, counted_at) => {
                let counted_at = counted_at.unwrap_or_default();
                CountedRow { row, counted_at }.footprint(&self.name, KEY_POLICY)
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

impl Editor<'_, '_> {
    pub(crate) fn merge_entry(&mut self, FeedEntry { name, row, .. }: FeedEntry) -> Result<()> {
        match row {
            FeedRow::Object(policy, row) => self.merge_row(policy, &name, row.coarsened()),
            FeedRow::Container(row, None) => {
                // A stock peer's echo of our own row is no new count.
                let known = self.row::<CountedRow>(KEY_POLICY, &name)?;
                if known.is_some_and(|known| known.row == row) {
                    return Ok(());
                }
                self.take_report(&name, row)
            }
            FeedRow::Container(row, Some(counted_at)) => {
                self.merge_row(KEY_POLICY, &name, CountedRow { row, counted_at })
            }
        }
    }
}

impl Index {
    /// The next rows after `after` in the feed of the replica `id`: at most `max_rows`, and fewer
    /// if they are large. It is [`Rejection::Missing`] if another replica has taken the address.
    pub async fn feed(
        &self,
        (address, id): (Address, u128),
        after: u64,
        max_rows: usize,
        now: Timestamp,
    ) -> Result<Vec<FeedEntry>, IndexError> {
        self.check_before_sending(address).await?;
        let page = self.read(address, now, move |view, listing| {
            (listing.id == id).then(|| listing.feed_page(view, after, max_rows)).transpose()
        });
        page.await?.flatten().ok_or_else(|| self.error(Rejection::Missing.into()))
    }

    /// Merges a page of a peer's feed, whose rows must be of the address's tier.
    pub async fn merge_feed(
        &self,
        address: Address,
        source: Option<Source>,
        page: Vec<FeedEntry>,
        now: Timestamp,
    ) -> Result<(), IndexError> {
        let is_container = |entry: &FeedEntry| matches!(entry.row, FeedRow::Container(..));
        assert!(page.iter().all(|entry| is_container(entry) == (address.tier == Tier::Account)));
        self.write(page.len(), move |batch| {
            page.iter().try_for_each(|entry| check_name(&entry.name))?;
            let mut editor = batch.edit(address, None, now)?;
            source.iter().try_for_each(|source| editor.check_continuity(source))?;
            let sequence = page.iter().map(|entry| entry.sequence).max().unwrap_or(0);
            let mut objects = Vec::new();
            for entry in page {
                match entry.row {
                    FeedRow::Object(policy, row) => objects.push((policy, entry.name, row)),
                    FeedRow::Container(..) => editor.merge_entry(entry)?,
                }
            }
            batch.merge_objects(address, None, objects, now)?;
            batch
                .edit(address, None, now)?
                .advance_points(source.map(|Source { id, .. }| SyncPoint { id, sequence }))
        })
        .await
    }

    /// Takes over the sync points of a peer, all of whose rows are here.
    pub async fn merge_sync_points(
        &self,
        address: Address,
        source: Option<Source>,
        points: Vec<SyncPoint>,
        now: Timestamp,
    ) -> Result<(), IndexError> {
        self.write(points.len(), move |batch| {
            let mut editor = batch.edit(address, None, now)?;
            source.iter().try_for_each(|source| editor.check_continuity(source))?;
            editor.advance_points(points)
        })
        .await
    }
}
