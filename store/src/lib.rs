//! One device's objects.
//!
//! An object is a set of [`Version`]s: in Swift's layout, the files of its directory. Which of them
//! is live, which are garbage, and what they hash to is decided here once, in pure functions.
//! An [`Engine`] only keeps versions, and a [`ObjectStore`] has one engine for each storage policy.

mod ballast;
mod cold;
mod convert;
mod damage_guard;
mod direct_io;
mod disk;
mod draft;
mod engine;
mod error;
mod expiry_index;
mod fs;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod inspect;
mod leftovers;
mod lmdb;
mod mount;
mod name_sample;
mod object;
mod object_store;
mod obstruction;
mod packed;
mod pending;
mod quarantined;
mod resolve;
mod spool;
mod suffix_hash;
mod sums;
#[cfg(test)]
mod tests;
mod unsynced;
mod version;
mod writer;
mod writes;

pub use ballast::tend_ballast;
pub use convert::{Conversion, Converted};
pub use damage_guard::{DamageGuard, GuardedJob, GuardedRead};
pub use disk::Settings;
pub use engine::{
    Compacted, Content, Engine, ExpiryRequest, Found, ObjectKey, ObjectVersions, PartPower,
    Removal, Upload,
};
pub use error::StoreError;
pub use expiry_index::{ExpiryEntry, ExpiryIndex, ScrubPosition};
pub use inspect::{InspectedObject, Inspection, VolumeUsage, count_pendings, count_quarantined};
pub use mount::Mount;
pub use name_sample::{sample_hash_dirs, sample_object_names};
pub use object::{Metadata, Object};
pub use object_store::ObjectStore;
pub use obstruction::clear_obstruction;
pub use pending::{AsyncPendings, PendingFile, PendingUpdate};
pub use quarantined::{QuarantineListing, QuarantinedObject, QuarantinedVersion};
pub use resolve::{FragmentSelector, Preference, Resolution};
pub use suffix_hash::{SuffixHash, SuffixHashes};
pub use version::{Kind, Scheme, Version};
pub use writer::{Sealed, Writer};
pub use writes::WriteGuard;
