//! A look at a device's listings that changes none of them, so a node may be running. These calls
//! block. They read a page at a time, and each page shows its own moment.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use spinetail_protocol::codec::Decoder;
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::shard::ShardRange;
use spinetail_protocol::{NameHash, Timestamp};

use crate::db::{Pair, ReadOnlyIndex, Snapshot, Table};
use crate::error::{Fault, IndexError, Result};
use crate::index::Index;
use crate::record::address::{Address, tier_prefix};
use crate::record::feed::{FeedEntry, find_in};
use crate::record::listing::{Listing, Summary};
use crate::record::metadata::Metadata;
use crate::record::shard_range::{decode_range, range_span};
use crate::record::totals::Totals;

const PAGE: usize = 1000;

pub struct Inspector {
    path: Arc<Path>,
    tier: Tier,
    read_only: ReadOnlyIndex,
}

/// One container or account.
pub struct Inspected {
    pub address: Address,
    pub account: String,
    /// Empty for an account.
    pub container: String,
    pub summary: Summary,
    number: u64,
    rows: Range<Vec<u8>>,
}

impl Inspector {
    pub fn open(device_path: &Path, tier: Tier) -> Result<Self, IndexError> {
        let path: Arc<Path> = Index::directory(device_path, tier).into();
        match ReadOnlyIndex::open(&path) {
            Ok(read_only) => Ok(Self { path, tier, read_only }),
            Err(fault) => Err(IndexError { path, fault }),
        }
    }

    /// Shows `visit` each listing as it stands at `now`, in the order of their partitions.
    pub fn listings<E: From<IndexError>>(
        &mut self,
        now: Timestamp,
        visit: impl FnMut(Inspected) -> Result<(), E>,
    ) -> Result<(), E> {
        let span = vec![tier_prefix(self.tier)]..vec![tier_prefix(self.tier) + 1];
        let read = |snapshot: &Snapshot, (_, number): &Pair| describe(snapshot, number, now);
        self.walk(Table::Addresses, span, read, visit)
    }

    /// The hash and the `account` or `account/container` of up to `limit` listings.
    pub fn names(&mut self, limit: usize) -> Result<Vec<(NameHash, String)>, IndexError> {
        let span = vec![tier_prefix(self.tier)]..vec![tier_prefix(self.tier) + 1];
        let read_names = |snapshot: &Snapshot| -> Result<Vec<_>> {
            let name = |(_, number): &Pair| {
                let Listing { address, account, container, .. } = read_listing(snapshot, number)?;
                let name = if container.is_empty() { account } else { account + "/" + &container };
                Ok((address.hash, name))
            };
            snapshot.page(Table::Addresses, &span, limit)?.iter().map(name).collect()
        };
        // Every device is sampled at once, so the log is read only where it has all the listings.
        let names = match self.read_only.read_checkpoint(read_names) {
            Ok(names) if names.is_empty() => self.read_only.read(read_names),
            names => names,
        };
        names.map_err(|fault| IndexError { path: self.path.clone(), fault })
    }

    /// Shows `visit` a listing's rows in the order of their last change, hidden ones too.
    pub fn rows<E: From<IndexError>>(
        &mut self,
        listing: &Inspected,
        visit: impl FnMut(FeedEntry) -> Result<(), E>,
    ) -> Result<(), E> {
        let read = |snapshot: &Snapshot, (_, key): &Pair| {
            let (_, record) = find_in(|table| snapshot.get(table, key))?.ok_or(Fault::Damaged)?;
            FeedEntry::decode(listing.address.tier, key, record)
        };
        self.walk(Table::Feed, listing.rows.clone(), read, visit)
    }

    /// Shows `visit` a container's shard ranges in the order of their names, deleted ones too.
    pub fn shard_ranges<E: From<IndexError>>(
        &mut self,
        listing: &Inspected,
        visit: impl FnMut(ShardRange) -> Result<(), E>,
    ) -> Result<(), E> {
        if listing.summary.sharding.ranges == 0 {
            return Ok(());
        }
        let read = |_: &Snapshot, (key, record): &Pair| decode_range(key, record);
        self.walk(Table::ShardRanges, range_span(listing.number), read, visit)
    }

    /// `visit` runs between transactions, so it may take its time.
    fn walk<T, E: From<IndexError>>(
        &mut self,
        table: Table,
        mut span: Range<Vec<u8>>,
        read: impl Fn(&Snapshot, &Pair) -> Result<T>,
        mut visit: impl FnMut(T) -> Result<(), E>,
    ) -> Result<(), E> {
        loop {
            let items = self.read_only.read(|snapshot| {
                let page = snapshot.page(table, &span, PAGE)?;
                page.last().inspect(|(last, _)| span.start = [&last[..], &[0]].concat());
                page.iter().map(|pair| read(snapshot, pair)).collect::<Result<Vec<_>>>()
            });
            let items = items.map_err(|fault| IndexError { path: self.path.clone(), fault })?;
            let is_last = items.len() < PAGE;
            items.into_iter().try_for_each(&mut visit)?;
            if is_last {
                return Ok(());
            }
        }
    }
}

fn read_listing(snapshot: &Snapshot, number: &[u8]) -> Result<Listing> {
    let record = snapshot.get(Table::Listings, number)?.ok_or(Fault::Damaged)?;
    Listing::decode(Decoder(number).ordered()?, &mut Decoder(record))
}

fn describe(snapshot: &Snapshot, number: &[u8], now: Timestamp) -> Result<Inspected> {
    let mut listing = read_listing(snapshot, number)?;
    for (policy, _) in listing.totals.clone() {
        let [after, until] =
            [listing.settled_secs, now.secs()].map(|secs| listing.deadline_key(policy, secs + 1));
        for (_, expired) in snapshot.page(Table::DeadlineTotals, &(after..until), usize::MAX)? {
            listing.add_to_totals(policy, Totals::decode(&mut Decoder(&expired))?.negated());
        }
    }
    let metadata = Metadata::decode(snapshot.get(Table::Metadata, number)?)?;
    let summary = listing.summary_with(&metadata);
    let rows = listing.key_span();
    let Listing { number, address, account, container, .. } = listing;
    Ok(Inspected { address, account, container, summary, number, rows })
}
