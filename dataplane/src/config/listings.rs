//! The options of the jobs that look after containers or accounts.

use std::time::Duration;

use spinetail_repair::ListingOptions;

use super::ConfigError;
use super::file::ConfFile;

/// An object server has the defaults, and no use for them.
#[derive(Clone, Debug)]
pub(crate) struct ListingsConfig {
    pub replicator: ListingOptions,
    pub replicator_interval: Duration,
    pub auditor_interval: Duration,
    /// Listings to check on each device. Zero is no limit.
    pub checks_per_second: f64,
    pub reconciler_interval: Duration,
    pub reconciler_concurrency: usize,
}

impl ListingsConfig {
    pub(super) fn read(file: &ConfFile, reclaim_age: Duration) -> Result<Self, ConfigError> {
        let tier = file.tier.name();
        let [replicator, auditor, reconciler] =
            ["replicator", "auditor", "reconciler"].map(|role| file.own_daemon(role));
        Ok(Self {
            replicator: ListingOptions {
                concurrency: replicator.count("concurrency", 8)?,
                databases_per_second: replicator.or("databases_per_second", 50.0)?,
                per_diff: replicator.count("per_diff", 1000)?,
                handoffs_only: replicator.or("handoffs_only", false)?,
                timeouts: replicator.timeouts(0.5, 10.0)?,
                reclaim_age,
            },
            replicator_interval: replicator.replication_interval()?,
            auditor_interval: auditor.seconds("interval", 1800.0)?,
            checks_per_second: auditor.or(&format!("{tier}s_per_second"), 200.0)?,
            reconciler_interval: reconciler.seconds("interval", 30.0)?,
            reconciler_concurrency: reconciler.count("concurrency", 4)?,
        })
    }
}
