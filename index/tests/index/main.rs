//! The index through its public interface, on real directories.

#![cfg(test)]

mod accounts;
mod containers;
mod device;
mod durability;
mod expiry;
mod fixture;
mod inspect;
mod listing;
mod migration;
mod replication;
mod retirement;
mod shard_ranges;
mod shard_rows;
mod sync_source;
