//! What can be asked of an [`Index`](crate::Index), one subject to a file.

pub(crate) mod account;
pub(crate) mod check;
pub(crate) mod container;
pub(crate) mod deleted_account;
pub(crate) mod feed;
pub(crate) mod remnants;
pub(crate) mod replica;
pub(crate) mod report;
pub(crate) mod retired;
pub(crate) mod retirement;
pub(crate) mod shard_ranges;
pub(crate) mod shard_replica;
pub(crate) mod shard_rows;
pub(crate) mod sweep;
pub(crate) mod sync_source;
pub(crate) mod zones;
