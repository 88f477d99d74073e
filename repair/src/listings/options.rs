//! The options of the container and account replicators.

use std::time::Duration;

use spinetail_client::Timeouts;

/// `[container-replicator]` or `[account-replicator]`.
#[derive(Clone, Debug, PartialEq)]
pub struct ListingOptions {
    pub concurrency: usize,
    /// Zero is no limit.
    pub databases_per_second: f64,
    /// The most rows in one request.
    pub per_diff: usize,
    pub handoffs_only: bool,
    pub timeouts: Timeouts,
    pub reclaim_age: Duration,
}
