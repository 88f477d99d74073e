//! One device's container and account listings, in LMDB behind a redo log.
//!
//! Each of these uses only those before it:
//!
//! | Module | Its job |
//! |---|---|
//! | `db` | A durable ordered map that knows nothing of Swift. It has the commit order |
//! | `record` | Listings, rows and metadata as they are stored, and their merge rules |
//! | `edit` | Changes that keep all tables in step |
//! | `writer` | The thread that runs those changes in batches |
//! | `index` | The handle through which cores reach the writer and the last checkpoint |
//! | `operations` | The methods of [`Index`], by subject |
//! | `inspect`, [`walk`], [`wire`] | Reading a stopped or running index, going through one, and Swift's JSON |

mod db;
mod edit;
mod error;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod index;
mod inspect;
mod operations;
mod record;
pub mod walk;
pub mod wire;
mod writer;

pub use edit::shard_ranges::RangeSource;
pub use edit::sync_bookmark::SyncProgress;
pub use edit::sync_points::{Source, SyncPoint};
pub use error::{Fault, IndexError, MAX_NAME_BYTES, Rejection};
pub use index::Index;
pub use inspect::{Inspected, Inspector};
pub use operations::container::ContainerPut;
pub use operations::replica::{Cutoffs, Replica, ReplicaState, Review};
pub use operations::report::{Report, ReportCursor};
pub use operations::retired::Retired;
pub use operations::shard_ranges::RangePut;
pub use operations::shard_replica::ShardReplica;
pub use operations::shard_rows::RowCursor;
pub use operations::sync_source::SyncSource;
pub use operations::zones::ListingChange;
pub use record::address::Address;
pub use record::feed::{FeedEntry, FeedRow};
pub use record::listing::{Deletion, NewListing, Summary};
pub use record::metadata::MetadataUpdate;
pub use record::policy::PolicyClaim;
pub use record::row::{ContainerRow, Etag, Expiry, ObjectRow};
pub use record::scan::Entry;
pub use record::sharding::{ShardProgress, ShardSummary};
pub use record::totals::Totals;
pub use spinetail_protocol::call::StampedMetadata;
