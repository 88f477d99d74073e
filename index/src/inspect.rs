//! A look at a device's listings that changes none of them, so a node may be running. These calls
//! block. They read a page at a time, and each page shows its own moment.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use spinetail_protocol::codec::Decoder;
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::{NameHash, Timestamp};

use crate::Index;
use crate::db::{Glance, Onlooker, Pair, Table};
use crate::error::{Fault, IndexError, Result};
use crate::feed::{FeedEntry, find_in};
use crate::listing::{Address, Listing, Summary, Totals, initial};
use crate::metadata::Metadata;

const PAGE: usize = 1000;

pub struct Inspector {
    path: Arc<Path>,
    tier: Tier,
    onlooker: Onlooker,
}

/// One container or account.
pub struct Inspected {
    pub address: Address,
    pub account: String,
    /// Empty for an account.
    pub container: String,
    pub summary: Summary,
    rows: Range<Vec<u8>>,
}

impl Inspector {
    pub fn open(device_path: &Path, tier: Tier) -> Result<Self, IndexError> {
        let path: Arc<Path> = Index::directory(device_path, tier).into();
        match Onlooker::open(&path) {
            Ok(onlooker) => Ok(Self { path, tier, onlooker }),
            Err(fault) => Err(IndexError { path, fault }),
        }
    }

    /// Shows `visit` each listing as it stands at `now`, in the order of their partitions.
    pub fn listings<E: From<IndexError>>(
        &mut self,
        now: Timestamp,
        visit: impl FnMut(Inspected) -> Result<(), E>,
    ) -> Result<(), E> {
        let span = vec![initial(self.tier)]..vec![initial(self.tier) + 1];
        let read = |glance: &Glance, (_, number): &Pair| describe(glance, number, now);
        self.walk(Table::Addresses, span, read, visit)
    }

    /// The hash and the `account` or `account/container` of the first `limit` listings.
    pub fn names(&mut self, limit: usize) -> Result<Vec<(NameHash, String)>, IndexError> {
        let span = vec![initial(self.tier)]..vec![initial(self.tier) + 1];
        let names = self.onlooker.glance(|glance| {
            let name = |(_, number): &Pair| {
                let Listing { address, account, container, .. } = read_listing(glance, number)?;
                let name = if container.is_empty() { account } else { account + "/" + &container };
                Ok((address.hash, name))
            };
            glance.page(Table::Addresses, &span, limit)?.iter().map(name).collect()
        });
        names.map_err(|fault| IndexError { path: self.path.clone(), fault })
    }

    /// Shows `visit` a listing's rows in the order of their last change, hidden ones too.
    pub fn rows<E: From<IndexError>>(
        &mut self,
        listing: &Inspected,
        visit: impl FnMut(FeedEntry) -> Result<(), E>,
    ) -> Result<(), E> {
        let read = |glance: &Glance, (_, key): &Pair| {
            let (_, record) = find_in(|table| glance.get(table, key))?.ok_or(Fault::Damaged)?;
            FeedEntry::decode(listing.address.tier, key, record)
        };
        self.walk(Table::Feed, listing.rows.clone(), read, visit)
    }

    /// `visit` runs between transactions, so it may take its time.
    fn walk<T, E: From<IndexError>>(
        &mut self,
        table: Table,
        mut span: Range<Vec<u8>>,
        read: impl Fn(&Glance, &Pair) -> Result<T>,
        mut visit: impl FnMut(T) -> Result<(), E>,
    ) -> Result<(), E> {
        loop {
            let items = self.onlooker.glance(|glance| {
                let page = glance.page(table, &span, PAGE)?;
                page.last().inspect(|(last, _)| span.start = [&last[..], &[0]].concat());
                page.iter().map(|pair| read(glance, pair)).collect::<Result<Vec<_>>>()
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

fn read_listing(glance: &Glance, number: &[u8]) -> Result<Listing> {
    let record = glance.get(Table::Listings, number)?.ok_or(Fault::Damaged)?;
    Listing::decode(Decoder(number).ordered()?, &mut Decoder(record))
}

fn describe(glance: &Glance, number: &[u8], now: Timestamp) -> Result<Inspected> {
    let mut listing = read_listing(glance, number)?;
    for (policy, _) in listing.totals.clone() {
        let [after, until] =
            [listing.settled_secs, now.secs()].map(|secs| listing.deadline_key(policy, secs + 1));
        for (_, expired) in glance.page(Table::DeadlineTotals, &(after..until), usize::MAX)? {
            listing.add_to_totals(policy, Totals::decode(&mut Decoder(&expired))?.negated());
        }
    }
    let metadata = Metadata::decode(glance.get(Table::Metadata, number)?)?;
    let summary = listing.summary_with(&metadata);
    let rows = listing.key_span();
    let Listing { address, account, container, .. } = listing;
    Ok(Inspected { address, account, container, summary, rows })
}
