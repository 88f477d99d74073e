//! Container sharding as Swift speaks it: shard ranges, their states and names, and its headers.
//!
//! This is shared by spinetail's own crates, and may change in any release.

mod bounds;
mod json;
mod name;
mod overlaps;
mod range;
mod selection;
mod state;

pub use bounds::{Bounds, End};
pub use json::parse_ranges;
pub use name::{
    name_timestamp, quoted_root, root_in_name, root_instance_of, root_of, shard_name,
    shards_account,
};
pub use overlaps::{has_overlap, without_overlaps};
pub use range::{
    MAX_BOUND_BYTES, MAX_JSON_BYTES, MAX_NAME_BYTES, MAX_RANGES, Namespace, RangeError, ShardRange,
    check_count, json_bytes_at_most, merge_ranges,
};
pub use selection::{Filling, Selection};
pub use state::{ShardState, ShardingState};

/// `object`, `shard` or `auto`.
pub const RECORD_TYPE: &str = "X-Backend-Record-Type";
/// `full` or `namespace`.
pub const RECORD_FORMAT: &str = "X-Backend-Record-Shard-Format";
pub const SHARDING_STATE: &str = "X-Backend-Sharding-State";
/// Lists deleted ranges too.
pub const INCLUDE_DELETED: &str = "X-Backend-Include-Deleted";
/// Lists the ranges even of a deleted container.
pub const OVERRIDE_DELETED: &str = "X-Backend-Override-Deleted";
pub const AUTO_CREATE: &str = "X-Backend-Auto-Create";
/// Our addition to a PUT of ranges: the sender's [`root_instance_of`].
pub const INSTANCE: &str = "X-Backend-Spinetail-Instance";

/// Starts all sysmeta that is about sharding.
pub const SYSMETA_PREFIX: &str = "X-Container-Sysmeta-Shard";
pub const QUOTED_ROOT: &str = "X-Container-Sysmeta-Shard-Quoted-Root";
/// What older versions of Swift set in place of [`QUOTED_ROOT`].
pub const ROOT: &str = "X-Container-Sysmeta-Shard-Root";
/// Opts a container in.
pub const SHARDING: &str = "X-Container-Sysmeta-Sharding";
/// Our addition: the instance of the root that a shard belongs to. See [`root_instance_of`].
pub const ROOT_INSTANCE: &str = "X-Container-Sysmeta-Shard-Root-Instance";
