//! Background jobs that restore: the updaters, replication of objects and of listings, the
//! reconstructor and the reconciler.

mod container_updater;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod listings;
mod misplaced;
mod object_updater;
mod objects;
mod report;
mod retired;

pub use container_updater::ContainerUpdater;
pub use listings::{
    ContainerDevice, HeldContainer, ListingLimits, ListingOptions, ListingReplicator, get_undated,
    list_containers, pull_rows,
};
pub use misplaced::{MisplacedQueue, Reconciler};
pub use object_updater::{ObjectUpdater, send_update};
// For the simulation, which waits for a sweep.
#[doc(hidden)]
pub use objects::SWEEPS_PER_RECLAIM_AGE;
pub use objects::{
    Admission, Admitted, ObjectReplicator, OrphanOptions, PartitionKey, Permit, PrimaryWork,
    ReplicationOptions, RequestNodeCount, Slots, wanted,
};
pub use report::PassReport;
pub use retired::enlist_retired;
pub use spinetail_client::internal::Code;
