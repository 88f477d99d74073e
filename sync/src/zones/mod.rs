//! Keeping zones in sync. A zone is a whole cluster, and every zone takes writes.
//!
//! `announcer` records in the `log` which names have changed here. `puller` works off the log that
//! a peer keeps for this zone: `account` and `container` merge a name's history, `feed` finds the
//! objects that have changed, and `object` copies them. `shards` leads `feed` to the shards of a
//! container. A log entry only says where to look. So any step may be repeated, and a crash between
//! two steps loses nothing.

mod account;
mod announcer;
mod container;
mod deletion;
mod error;
mod feed;
mod lag;
mod log;
mod merged_state;
mod object;
mod peer_zone;
mod puller;
mod shards;

pub use announcer::Announcer;
pub use lag::Lag;
pub use peer_zone::PeerZone;
