//! The sharder's decisions, which `spinetail shard` makes in the same way. No I/O, and no clock.
//!
//! A list of ranges is in Swift's order, and may hold deleted ones.

mod audit;
mod cleave;
mod compact;
mod coverage;
#[cfg(test)]
mod examples;
mod repair;
mod sizes;
mod split;

use std::time::Duration;

pub(crate) use audit::{is_news, news_from_root};
pub(crate) use cleave::{destinations, final_ranges, is_grandchild_among};
pub use compact::{Compaction, compactions};
pub use coverage::{gaps, overlaps};
pub use repair::{Postponed, Reason, Repair, repair, root_gaps};
pub use sizes::Sizes;
use spinetail_protocol::Timestamp;
pub use split::{FoundRange, enable, name_ranges};
pub(crate) use split::{may_be_split, oversized_shards};

/// A time that wins over `known`, even if this node's clock is behind the one that chose that.
pub fn later_than(known: Timestamp, now: Timestamp) -> Timestamp {
    now.normal().max(known.plus(Duration::from_micros(10)))
}
