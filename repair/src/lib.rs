//! Background jobs that copy: the updaters, replication of objects and of listings, the
//! reconciler, zone and container sync, and the import and export of Swift's databases.

mod container_sync;
mod container_updater;
mod databases;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod listings;
mod misplaced;
mod object_updater;
mod objects;
mod report;
mod retired;
mod zones;

pub use container_sync::{ContainerSync, ContainerSyncOptions};
pub use container_updater::ContainerUpdater;
pub use databases::{
    DatabaseError, DatabaseFile, Databases, Drift, Export, Exported, Import, Ledger,
};
pub use listings::{
    ContainerDevice, HeldContainer, ListingOptions, ListingReplicator, ReplicateCall, ShardRange,
    WireError, get_undated, list_containers, parse_update, sync_reply,
};
pub use misplaced::{MisplacedQueue, Reconciler};
pub use object_updater::{ObjectUpdater, send_update};
// For the simulation, which waits for a sweep.
#[doc(hidden)]
pub use objects::SWEEPS_PER_RECLAIM_AGE;
pub use objects::{
    Admission, Admitted, Code, Lease, ObjectReplicator, OrphanOptions, PrimaryWork,
    ReplicationOptions, RequestNodeCount, Shelf, Slots, wanted,
};
pub use report::PassReport;
pub use retired::enlist_retired;
pub use zones::{Announcer, Lag, Link};
