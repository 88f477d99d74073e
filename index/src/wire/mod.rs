//! Listings and their rows in Swift's JSON, as REPLICATE and UPDATE carry them.

pub mod call;
#[cfg(feature = "fuzzing")]
pub(crate) mod fuzzing;
mod item;
mod state;

pub use call::ReplicateCall;
pub use item::{WireError, items_json, parse_items, parse_update};
pub use state::{
    OWN_ID_PREFIX, State, SyncReply, feed_reply, parse_feed_reply, parse_sync_reply, ranges_reply,
    replica_id, sync_reply, to_json,
};
