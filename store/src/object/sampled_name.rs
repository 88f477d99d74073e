//! What a stored version tells of the hash salt that it was written with.

use spinetail_protocol::{NameHash, ObjectName, Timestamp};

/// A name, with the hash that it is stored under and the timestamp of a version that has it.
pub struct SampledName {
    pub hash: NameHash,
    pub name: ObjectName,
    pub timestamp: Timestamp,
}
