//! Replication of containers and accounts, through Swift's REPLICATE operations.
//!
//! `replicator` decides what becomes of each listing, `exchange` brings one peer up to date over a
//! `line`, and `peers` shares out turns. `undated` finds the rows that lack a deadline. The JSON
//! that they send is in [`spinetail_index::wire`].

mod exchange;
mod line;
mod peers;
mod replicator;
mod undated;

pub use replicator::{ListingOptions, ListingReplicator};
pub use undated::{ContainerDevice, HeldContainer, get_undated, list_containers};
