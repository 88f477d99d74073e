//! Replication of containers and accounts, through Swift's REPLICATE operations.
//!
//! `replicator` decides what to do with each listing, and `exchange` brings one peer up to date.
//! `peer_client` sends the requests, and `limits` bounds how many run at once. `undated` finds the
//! rows whose deadline is unknown, and `pull` fetches rows for the sharder. The JSON that they send is
//! in [`spinetail_index::wire`].

mod exchange;
mod limits;
mod options;
mod peer_client;
mod pull;
mod replicator;
mod undated;

pub use limits::ListingLimits;
pub use options::ListingOptions;
pub use pull::pull_rows;
pub use replicator::ListingReplicator;
pub use undated::{ContainerDevice, HeldContainer, get_undated, list_containers};
