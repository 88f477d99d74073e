//! Replication of containers and accounts, through Swift's REPLICATE operations.
//!
//! `call`, `state` and `item` are the JSON on the wire, for both ends. `replicator` decides what
//! becomes of each listing, `exchange` brings one peer up to date, and `peers` shares out turns.

mod call;
mod exchange;
mod item;
mod peers;
mod replicator;
mod state;

pub use call::ReplicateCall;
pub(crate) use item::items_json;
pub use item::{WireError, parse_update};
pub use replicator::{ListingOptions, ListingReplicator};
pub use state::sync_reply;
pub(crate) use state::to_json;
