//! What a kind of file holds.

/// A table, by its place in [`Schema::tables`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Table(pub usize);

/// Every version of a format keeps the name of the first table, and the key and checksum of the
/// version in it. That is how a newer file is told from a damaged one.
pub struct Schema {
    /// The tables that a file lacks are made, so a release can add one without a migration.
    /// LMDB must fit all names in one page, which takes about 50.
    pub tables: &'static [&'static str],
    /// The key in the first table whose value has the format's version.
    pub version_key: &'static [u8],
    pub parse_version: fn(&[u8]) -> Option<u64>,
    pub newest_version: u64,
    /// What `version_key` has in a file from before checksums, if the format has had such files.
    /// See [`WriteTxn::add_checksums`](crate::WriteTxn::add_checksums).
    pub version_without_checksums: Option<&'static [u8]>,
    /// Whether a checksum covers the value's table too. That tells apart tables with like keys.
    pub checksums_cover_table: bool,
}

pub(crate) const FIRST_TABLE: Table = Table(0);
