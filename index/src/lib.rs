//! One device's container and account listings, in LMDB behind a redo log.
//!
//! `db` is a durable ordered map that knows nothing of Swift. `listing`, `row` and `metadata` are
//! the records and their merge rules, `edit` keeps the tables in step, and `writer` runs edits in
//! batches. `container`, `account`, `report`, `replica`, `feed`, `sweep` and `check` are the
//! operations, as methods of [`Index`].
//! `docs/listings.md` gives the formats and the commit order.

mod account;
mod check;
mod container;
mod db;
mod edit;
mod error;
mod expiry;
mod feed;
mod index;
mod inspect;
mod listing;
mod metadata;
mod policy;
mod quarantine;
mod queue;
mod replica;
mod report;
mod row;
mod scan;
mod sweep;
mod sync_points;
mod sync_source;
mod writer;

pub use container::ContainerPut;
pub use error::{Fault, IndexError, Rejection};
pub use feed::{FeedEntry, FeedRow};
pub use index::Index;
pub use inspect::{Inspected, Inspector};
pub use listing::{Address, NewListing, Summary, Totals};
pub use metadata::{MetadataUpdate, StampedMetadata};
pub use policy::PolicyClaim;
pub use replica::{Cutoffs, Replica, ReplicaState, Review};
pub use report::{Report, ReportCursor};
pub use row::{ContainerRow, Etag, Expiry, MAX_NAME_BYTES, ObjectRow};
pub use scan::Entry;
pub use sync_points::{Source, SyncPoint};
pub use sync_source::{SyncProgress, SyncSource};
