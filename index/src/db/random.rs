//! Random numbers for epochs and replica ids.

use std::hash::{BuildHasher, RandomState};

/// Unpredictable, since the standard library keys its hasher from the kernel.
pub(crate) fn random() -> u64 {
    RandomState::new().hash_one(())
}
