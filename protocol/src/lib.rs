//! Swift's vocabulary and wire formats. Nothing here does I/O or reads a clock.

pub mod call;
pub mod codec;
pub mod conditional;
pub mod constraints;
pub mod content_type;
mod endpoint;
pub mod expirer_queue;
pub mod footer;
pub mod header;
mod headers;
pub mod http;
pub mod ini;
pub mod listing;
mod name;
pub mod path;
pub mod pickle;
pub mod range;
mod reserve;
#[doc(hidden)]
pub mod shard;
pub mod sighting;
pub mod ssync;
mod status;
pub mod sync_to;
mod timestamp;

pub use endpoint::{Endpoint, EndpointError};
pub use headers::Headers;
pub use name::{
    DeviceName, Digest, HashSalt, NameHash, ObjectName, Partition, PolicyIndex, Suffix,
};
pub use reserve::{Reserve, ReserveError};
pub use status::{Refusal, Status};
pub use timestamp::{Deadline, Timestamp, TimestampError};
