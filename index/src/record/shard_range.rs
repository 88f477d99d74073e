//! A container's shard ranges, as they are stored.

use std::ops::Range;

use spinetail_protocol::codec::{Decoder, Encode};
use spinetail_protocol::shard::{Bounds, Selection, ShardRange, ShardState};

use crate::db::{Table, View};
use crate::error::{Fault, Result};
use crate::record::listing::Listing;

const DELETED: u64 = 1;
const REPORTED: u64 = 1 << 1;
const HAS_EPOCH: u64 = 1 << 2;
const HAS_TOMBSTONES: u64 = 1 << 3;

pub(crate) fn range_key(listing_number: u64, name: &str) -> Vec<u8> {
    [&listing_number.to_be_bytes(), name.as_bytes()].concat()
}

pub(crate) fn range_span(listing_number: u64) -> Range<Vec<u8>> {
    range_key(listing_number, "")..range_key(listing_number + 1, "")
}

pub(crate) fn encode_range(range: &ShardRange) -> Vec<u8> {
    let flags = [
        (DELETED, range.is_deleted),
        (REPORTED, range.is_reported),
        (HAS_EPOCH, range.epoch.is_some()),
        (HAS_TOMBSTONES, range.tombstones.is_some()),
    ];
    let mut record = Vec::new();
    record.number(flags.iter().map(|&(flag, is_set)| flag * u64::from(is_set)).sum::<u64>());
    record.timestamp(range.timestamp);
    record.counted(&range.bounds.lower);
    record.counted(&range.bounds.upper);
    record.timestamp(range.meta_timestamp);
    record.number(range.object_count);
    record.number(range.bytes_used);
    range.tombstones.into_iter().for_each(|count| record.number(count));
    record.timestamp(range.state_timestamp);
    record.number(range.state.number());
    range.epoch.into_iter().for_each(|epoch| record.timestamp(epoch));
    record
}

pub(crate) fn decode_range(key: &[u8], record: &[u8]) -> Result<ShardRange> {
    let name = key.get(size_of::<u64>()..).and_then(|name| str::from_utf8(name).ok());
    let record = &mut Decoder(record);
    let flags = record.number()?;
    let has = |flag| flags & flag != 0;
    Ok(ShardRange {
        name: name.ok_or(Fault::Damaged)?.into(),
        is_deleted: has(DELETED),
        is_reported: has(REPORTED),
        timestamp: record.timestamp()?,
        bounds: Bounds::new(record.text()?, record.text()?),
        meta_timestamp: record.timestamp()?,
        object_count: record.number()?,
        bytes_used: record.number()?,
        tombstones: has(HAS_TOMBSTONES).then(|| record.number()).transpose()?,
        state_timestamp: record.timestamp()?,
        state: ShardState::from_number(record.number()?).ok_or(Fault::Damaged)?,
        epoch: has(HAS_EPOCH).then(|| record.timestamp()).transpose()?,
    })
}

/// Without an allocation, for a scan that passes over most ranges.
fn decode_bounds(record: &[u8]) -> Result<(&str, &str)> {
    let mut record = Decoder(record);
    record.number()?;
    record.timestamp()?;
    Ok((record.text()?, record.text()?))
}

impl Listing {
    /// The name of its own range.
    pub(crate) fn range_name(&self) -> String {
        format!("{}/{}", self.account, self.container)
    }

    pub(crate) fn shard_range(&self, view: View, name: &str) -> Result<Option<ShardRange>> {
        let key = range_key(self.number, name);
        view.get(Table::ShardRanges, &key)?.map(|record| decode_range(&key, record)).transpose()
    }

    pub(crate) fn own_range(&self, view: View) -> Result<Option<ShardRange>> {
        self.shard_range(view, &self.range_name())
    }

    /// All of them, in the order of their names.
    pub(crate) fn stored_ranges<'t>(
        &self,
        view: View<'t>,
    ) -> Result<impl Iterator<Item = Result<ShardRange>> + use<'t>> {
        let pairs = view.within(Table::ShardRanges, &range_span(self.number))?;
        Ok(pairs.map(|pair| {
            let (key, record) = pair?;
            decode_range(key, record)
        }))
    }

    /// All of them, in Swift's order.
    pub(crate) fn shard_ranges(&self, view: View) -> Result<Vec<ShardRange>> {
        let mut ranges = self.stored_ranges(view)?.collect::<Result<Vec<_>>>()?;
        ranges.sort_by(ShardRange::order);
        Ok(ranges)
    }

    /// The own range and those that `selection` reaches, in Swift's order. It stops after `limit`.
    pub(crate) fn reached_ranges(
        &self,
        view: View,
        selection: &Selection,
        limit: usize,
    ) -> Result<Vec<ShardRange>> {
        let own_key = range_key(self.number, &self.range_name());
        let mut ranges = Vec::new();
        for pair in view.within(Table::ShardRanges, &range_span(self.number))? {
            let (key, record) = pair?;
            let (lower, upper) = decode_bounds(record)?;
            if ranges.len() == limit {
                break;
            } else if selection.reaches(lower, upper) || key == own_key.as_slice() {
                ranges.push(decode_range(key, record)?);
            }
        }
        ranges.sort_by(ShardRange::order);
        Ok(ranges)
    }

    /// The range that takes new rows of `name`, if it is another container's.
    pub(crate) fn updating_range(&self, view: View, name: &str) -> Result<Option<ShardRange>> {
        let own_name = self.range_name();
        let selection = Selection { includes: Some(name.into()), ..Selection::default() };
        let mut ranges = self.reached_ranges(view, &selection, usize::MAX)?.into_iter();
        Ok(ranges.find(|it| it.state.is_updating() && !it.is_deleted && it.name != own_name))
    }
}
