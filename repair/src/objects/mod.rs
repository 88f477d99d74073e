//! The replicator and the reconstructor. They push one device's objects to the peers that should
//! have them, over ssync.
//!
//! 1. `plan` turns the device's partitions into tasks, each for one partition and one peer.
//! 2. `run` gives every peer its own queue of tasks, so a peer that stalls delays no other.
//! 3. A primary's task compares suffix hashes first (`sync`). A handoff's task offers everything
//!    (`revert`). Both send through `sender`, and `rebuild` makes the fragments that a peer has
//!    lost.
//! 4. A handoff is removed in a separate step, once its primaries have answered a second offer by
//!    wanting nothing.
//!
//! `admission` and `wants` are the receiver's side.

mod admission;
mod batches;
mod orphans;
mod outgoing;
mod pass;
mod peer;
mod plan;
mod rebuild;
mod replicator;
mod revert;
mod run;
mod sender;
mod session;
mod slots;
mod sources;
mod subrequests;
mod sweep;
mod sync;
mod sync_set;
mod task;
mod wants;

pub use self::admission::{Admission, Admitted, PartitionKey};
pub use self::orphans::{OrphanOptions, RequestNodeCount};
pub use self::replicator::{ObjectReplicator, PrimaryWork, ReplicationOptions};
pub use self::slots::{Permit, Slots};
pub use self::sweep::SWEEPS_PER_RECLAIM_AGE;
pub use self::wants::wanted;
#[cfg(feature = "fuzzing")]
pub(crate) use self::{session::read_section, sync::parse_hashes};
