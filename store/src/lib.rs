//! One device's objects.
//!
//! An object is a set of [`Version`]s. In Swift's layout these are the files of its directory. An
//! [`Engine`] only stores versions, and an [`ObjectStore`] has one engine for each storage policy.
//!
//! # Modules
//!
//! Each row uses only the rows below it.
//!
//! | Modules | Job |
//! |---|---|
//! | `convert`, `object_store` | Opening a device's engines, and moving objects between them |
//! | `inspect`, `name_sample`, `quarantined` | Reading a device while a node may be running on it |
//! | `fs`, `packed` | The two engines. Neither uses the other |
//! | `engine`, `writer`, `inspected` | The interface of an engine |
//! | `pending`, `expiry_index` | Container updates that are still to be sent, and deadlines |
//! | `device` | File I/O that all of these share: syncs, free space, quarantine |
//! | `object` | Which version is live, which are garbage, and what they hash to. No I/O |
//! | `error`, `guarded_job` | Errors |
//!
//! # Files on a device
//!
//! `-N` stands for a policy's index, and is left out for policy 0. The module that writes a file
//! documents its layout. Each of our own formats has a fixture in `tests/fixtures`, and a newer
//! version is refused with the file's name and both version numbers.
//!
//! | Path | Holds | Module |
//! |---|---|---|
//! | `objects-N/` | The `fs` engine's objects, in Swift's format | `fs` |
//! | xattr `user.spinetail.sums` | Checksums of an `fs` data file | `fs::span_sums` |
//! | `packed-N/*.volume` | The `packed` engine's log | `packed::format` |
//! | `packed-N/extents/` | The content of its large objects | `packed::extent` |
//! | `packed-N/index.mdb` | Its index, which can be rebuilt | `packed::db` |
//! | `ballast`, `packed-N/ballast` | Space kept for deletions and compaction | `device::ballast` |
//! | `auditor/agenda.mdb` | Deadlines, and the scrub's position | `expiry_index::db` |
//! | `auditor/agenda.log` | Deadlines that are not in that file yet | `expiry_index::log` |
//! | `async_pending-N/` | Container updates, in Swift's format | `pending` |
//! | `quarantined/objects-N/` | Damaged objects | `device::quarantine` |

mod convert;
mod device;
mod engine;
mod error;
mod expiry_index;
mod fs;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod guarded_job;
mod inspect;
mod inspected;
mod name_sample;
mod object;
mod object_store;
mod packed;
mod pending;
mod quarantined;
#[cfg(test)]
mod tests;
mod writer;

pub use convert::{Conversion, Converted};
pub use device::active_writes::{ActiveWrites, WriteGuard};
pub use device::ballast::refill_ballast;
pub use device::damage_guard::{DamageGuard, GuardedRead};
pub use device::io::Settings;
pub use device::mount::Mount;
pub use device::obstruction::clear_obstruction;
pub use engine::{
    Compacted, Content, Engine, ExpiryRequest, Found, ObjectKey, ObjectVersions, PartPower,
    Removal, Upload, VolumeUsage,
};
pub use error::StoreError;
pub use expiry_index::{ExpiryEntry, ExpiryIndex, ScrubPosition};
pub use guarded_job::GuardedJob;
pub use inspect::{count_pendings, count_quarantined};
pub use inspected::{InspectedObject, Inspection};
pub use name_sample::{sample_hash_dirs, sample_object_names};
pub use object::{
    FragmentSelector, Kind, Metadata, Object, Preference, Resolution, SampledName, Scheme,
    SuffixHash, SuffixHashes, Version,
};
pub use object_store::ObjectStore;
pub use pending::{AsyncPendings, PendingFile, PendingUpdate};
pub use quarantined::{QuarantineListing, QuarantinedObject, QuarantinedVersion};
pub use writer::{Sealed, Writer};
