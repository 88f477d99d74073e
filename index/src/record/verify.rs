//! Comparing a listing with its rows.
//!
//! The rows are the truth for the totals, which can be mended. But rows that differ from the
//! listing's hashes, or from the entries that point to them, are damage: only a peer knows better.

use std::num::Wrapping;

use spinetail_protocol::PolicyIndex;
use spinetail_protocol::codec::Decoder;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::db::{Table, View};
use crate::error::{Fault, Result};
use crate::record::feed::FeedEntry;
use crate::record::listing::Listing;
use crate::record::metadata::Metadata;
use crate::record::sharding::RangeSums;
use crate::record::totals::Totals;

/// A listing from which rows are taken away. If it is sound, the last one leaves nothing.
struct Remainder {
    listing: Listing,
    feed_entries: usize,
    /// The sum of [`fingerprint_of_totals`] over the deadline totals.
    deadlines: Wrapping<u64>,
}

/// Linear in `totals`, so rows weigh as much as the entry that sums them, and no map is needed.
fn fingerprint_of_totals(policy: PolicyIndex, secs: u64, totals: Totals) -> Wrapping<u64> {
    let factor = Wrapping(xxh3_64_with_seed(&secs.to_be_bytes(), policy.0.into()) | 1);
    factor * (Wrapping(totals.objects) + factor * Wrapping(totals.bytes))
}

impl Remainder {
    fn of(view: View, listing: Listing) -> Result<Self> {
        let span = listing.key_span();
        let mut deadlines = Wrapping(0);
        for pair in view.within(Table::DeadlineTotals, &span)? {
            let (key, record) = pair?;
            let mut key = Decoder(key);
            let _listing = key.number()?;
            let policy = PolicyIndex(key.small_number()?);
            let secs = key.ordered()?;
            deadlines += fingerprint_of_totals(policy, secs, Totals::decode(&mut Decoder(record))?);
        }
        Ok(Self { listing, feed_entries: 0, deadlines })
    }

    fn take(&mut self, view: View, table: Table, (key, record): (&[u8], &[u8])) -> Result<()> {
        let listing = &mut self.listing;
        let entry = FeedEntry::decode(listing.address.tier, key, record)?;
        let row = entry.contribution();
        if view.require(Table::Feed, &listing.feed_key(entry.sequence))? != key {
            return Err(Fault::Damaged);
        } else if let Some((timers, timer)) = listing.timer(table, entry.sequence, &row) {
            view.require(timers, &timer)?;
        }
        self.feed_entries = self.feed_entries.wrapping_sub(1);
        listing.toggle_in_hashes(&row);
        listing.count(row.policy, row.deadline, row.totals.negated());
        if let Some(deadline) = row.deadline {
            self.deadlines +=
                fingerprint_of_totals(row.policy, deadline.secs(), row.totals.negated());
        }
        Ok(())
    }
}

fn check_ranges(view: View, listing: &Listing) -> Result<()> {
    let own_name = listing.range_name();
    let mut sums = RangeSums::default();
    for range in listing.stored_ranges(view)? {
        let range = range?;
        sums.add(&range, range.name == own_name);
    }
    let recorded = listing.sharding.as_ref().map(|sharding| sharding.sums).unwrap_or_default();
    if sums == recorded { Ok(()) } else { Err(Fault::Damaged) }
}

/// `key` is the listing's in `Addresses`. It is [`Fault::Busy`] once `must_stop`.
pub(crate) fn totals_match_rows(
    view: View,
    key: &[u8],
    must_stop: impl Fn() -> bool,
) -> Result<bool> {
    let Some(number) = view.get(Table::Addresses, key)? else { return Ok(true) };
    let listing = Listing::load(view, Decoder(number).ordered()?)?;
    let go_on = || if must_stop() { Err(Fault::Busy) } else { Ok(()) };
    Metadata::load(view, listing.number)?;
    check_ranges(view, &listing)?;
    let span = listing.key_span();
    let mut left = Remainder::of(view, listing)?;
    for pair in view.within(Table::Feed, &span)? {
        go_on()?;
        left.feed_entries += pair.map(|_| 1)?;
    }
    for table in [Table::Rows, Table::HiddenRows] {
        for pair in view.within(table, &span)? {
            go_on()?;
            left.take(view, table, pair?)?;
        }
    }
    let Remainder { listing, feed_entries, deadlines } = left;
    let has_all_rows = feed_entries == 0 && listing.rows_hash == 0 && listing.details_hash == 0;
    if !has_all_rows || listing.instance_key().key() != key {
        return Err(Fault::Damaged);
    }
    let is_spent = listing.totals.iter().all(|(_, totals)| *totals == Totals::default());
    Ok(is_spent && listing.expiring_rows == 0 && deadlines.0 == 0)
}
