//! Changing listings inside the writer's transaction, so that all tables stay in step.

pub(crate) mod batch;
pub(crate) mod metadata;
pub(crate) mod rows;
pub(crate) mod shard_ranges;
pub(crate) mod sync_bookmark;
pub(crate) mod sync_points;
