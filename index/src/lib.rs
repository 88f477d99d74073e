//! One device's container and account listings, in LMDB behind a redo log.
//!
//! `db` is a durable ordered map that knows nothing of Swift. `listing`, `row` and `metadata` are
//! the records and their merge rules, `edit` keeps the tables in step, `agenda` tells jobs where
//! their work is, and `writer` runs edits in batches. Most other modules add the operations of one
//! subject to [`Index`].
//! `docs/listings.md` gives the formats and the commit order.

mod account;
mod agenda;
mod check;
mod container;
mod db;
mod deleted_account;
mod edit;
mod error;
mod expiry;
mod feed;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod index;
mod inspect;
mod listing;
mod metadata;
mod migration;
mod policy;
mod quarantine;
mod queue;
mod remnants;
mod replica;
mod report;
mod retired;
mod retirement;
mod row;
mod scan;
mod sweep;
mod sync_points;
mod sync_source;
pub mod walk;
pub mod wire;
mod writer;
mod zones;

pub use container::ContainerPut;
pub use error::{Fault, IndexError, Rejection};
pub use feed::{FeedEntry, FeedRow};
pub use index::Index;
pub use inspect::{Inspected, Inspector};
pub use listing::{Address, NewListing, Summary, Totals};
pub use metadata::MetadataUpdate;
pub use policy::PolicyClaim;
pub use replica::{Cutoffs, Replica, ReplicaState, Review};
pub use report::{Report, ReportCursor};
pub use retired::Retired;
pub use row::{ContainerRow, Etag, Expiry, MAX_NAME_BYTES, ObjectRow};
pub use scan::Entry;
pub use spinetail_protocol::call::StampedMetadata;
pub use sync_points::{Source, SyncPoint};
pub use sync_source::{SyncProgress, SyncSource};
pub use zones::{Deletion, ListingChange};
