//! The options of `[container-sharder]`.

use std::time::Duration;

use spinetail_client::Timeouts;

use crate::plan::Sizes;

#[derive(Clone, Debug, PartialEq)]
pub struct SharderOptions {
    /// Whether each container's first primary decides when and where to split and join it.
    pub auto_shard: bool,
    pub sizes: Sizes,
    /// The ranges that one pass finds in a container.
    pub shard_scanner_batch_size: usize,
    /// The ranges that one pass copies from a container.
    pub cleave_batch_size: usize,
    /// The most rows in one request.
    pub cleave_row_batch_size: usize,
    /// The replicas of a new shard that must take its rows. A majority always must.
    pub shard_replication_quorum: usize,
    /// The same for a shard that another replica has cleaved already.
    pub existing_shard_replication_quorum: usize,
    /// After this long, a container that is still being cleaved counts as a problem.
    pub container_sharding_timeout: Duration,
    pub recon_candidates_limit: usize,
    /// The containers of one device that are visited at once.
    pub concurrency: usize,
    /// For each device. Zero is no limit.
    pub databases_per_second: f64,
    pub timeouts: Timeouts,
    pub reclaim_age: Duration,
}
