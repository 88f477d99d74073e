//! The tables of `listings.mdb`, and the version of its format.

use spinetail_lmdb::Schema;

/// Version 2 has a checksum at the end of each value, and has containers that are sharded.
pub(super) const FORMAT_VERSION: u64 = 2;
pub(super) const VERSION_KEY: &[u8] = b"version";
pub(super) const EPOCH_KEY: &[u8] = b"epoch";
pub(super) const FILE: &str = "listings.mdb";

/// The discriminants are in the redo log, and never change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Table {
    Meta = 0,
    Addresses = 1,
    Listings = 2,
    Metadata = 3,
    Rows = 4,
    HiddenRows = 5,
    Feed = 6,
    DeadlineTotals = 7,
    ExpiringRows = 8,
    WorkQueue = 9,
    ReclaimableRows = 10,
    SyncPoints = 11,
    ShardRanges = 12,
}

/// In the order of their discriminants.
pub(crate) const TABLES: [Table; 13] = [
    Table::Meta,
    Table::Addresses,
    Table::Listings,
    Table::Metadata,
    Table::Rows,
    Table::HiddenRows,
    Table::Feed,
    Table::DeadlineTotals,
    Table::ExpiringRows,
    Table::WorkQueue,
    Table::ReclaimableRows,
    Table::SyncPoints,
    Table::ShardRanges,
];

pub(super) static SCHEMA: Schema = Schema {
    tables: &[
        "meta",
        "addresses",
        "listings",
        "metadata",
        "rows",
        "hidden_rows",
        "feed",
        "deadline_totals",
        "expiring_rows",
        "agenda",
        "reclaimable_rows",
        "sync_points",
        "shard_ranges",
    ],
    version_key: VERSION_KEY,
    parse_version: |value| value.first_chunk().copied().map(u64::from_be_bytes),
    newest_version: FORMAT_VERSION,
    version_without_checksums: Some(&1u64.to_be_bytes()),
    checksums_cover_table: true,
};

impl From<Table> for spinetail_lmdb::Table {
    fn from(table: Table) -> Self {
        Self(table as usize)
    }
}
