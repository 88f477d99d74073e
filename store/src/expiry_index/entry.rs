//! What the expiry index stores.

use spinetail_protocol::{Deadline, NameHash, Partition, PolicyIndex};

/// A time at which to check whether an object has expired. Entries sort as their keys do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ExpiryEntry {
    pub at: Deadline,
    pub policy: PolicyIndex,
    pub partition: Partition,
    pub hash: NameHash,
}

/// How far the scrub has come in its round of a device.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct ScrubPosition {
    pub policy: PolicyIndex,
    pub partition: Partition,
    pub slice: u16,
}
