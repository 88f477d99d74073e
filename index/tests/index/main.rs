//! The index through its public interface, on real directories.

mod accounts;
mod containers;
mod device;
mod durability;
mod expiry;
mod fixture;
mod inspect;
mod listing;
mod replication;
mod retirement;
mod sync_source;
