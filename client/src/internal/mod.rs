//! What spinetail's own jobs and commands share. It may change in any release.

#![allow(missing_docs)]

mod answers;
mod fragments;
mod merged_listing;
mod name;
mod queue;
mod replicas;
mod request;
mod retirement;
mod shard_ranges;

pub use answers::{Answers, Failure};
pub use fragments::{Code, check_fragment, fragment_preferences};
pub use merged_listing::MergedListing;
pub use name::ListingName;
pub use queue::{Queue, QueueEntry, Shard};
pub use replicas::{Replicas, RowUpdate};
pub use request::object_request;
pub use retirement::{RetiredInstance, report_deletion, retire};
pub use shard_ranges::RangeListing;

pub use crate::pool::exchange_limit;
