//! Replication of containers and accounts, through Swift's REPLICATE operations.
//!
//! `call`, `state` and `item` are the JSON on the wire, for both ends. `replicator` decides what
//! becomes of each listing, `exchange` brings one peer up to date over a `line`, and `peers` shares
//! out turns. `undated` finds the rows that lack a deadline.

mod call;
mod exchange;
mod item;
mod line;
mod peers;
mod replicator;
mod state;
mod undated;
mod walk;

pub use call::{ReplicateCall, ShardRange};
pub use item::{WireError, parse_update};
pub(crate) use item::{items_json, parse_items};
pub use replicator::{ListingOptions, ListingReplicator};
pub use state::sync_reply;
pub(crate) use state::{OWN_ID_PREFIX, State};
#[cfg(feature = "fuzzing")]
pub(crate) use state::{parse_sync_reply, to_json};
pub use undated::{ContainerDevice, HeldContainer, get_undated, list_containers};
pub(crate) use walk::{addresses, reclaiming_nothing, replica_at};
