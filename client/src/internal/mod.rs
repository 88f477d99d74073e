//! What spinetail's own jobs and commands share. It may change in any release.

#![allow(missing_docs)]

mod answers;
mod fragments;
mod merged_listing;
mod name;
mod queue;
mod replicas;
mod request;
mod retired_shards;
mod retirement;
mod shard_ranges;
mod shards;

pub use answers::{Answers, Failure};
pub use fragments::{Code, check_fragment, fragment_preferences};
pub use merged_listing::MergedListing;
pub use name::ListingName;
pub use queue::{Queue, QueueEntry, Shard};
pub use replicas::{Replicas, RowUpdate};
pub use request::{ACCEPT_REDIRECTS, object_request, redirect_of};
pub use retired_shards::RetiredShards;
pub use retirement::{RetiredInstance, report_deletion, retire};
pub use shard_ranges::RangeListing;
pub use shards::{ShardBinding, ShardTree};

pub use crate::pool::exchange_limit;
pub use crate::shard_map::ShardMap;
