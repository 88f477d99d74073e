//! The options of the jobs that look after containers or accounts.

use std::time::Duration;

use spinetail_repair::ListingOptions;

use super::ConfigError;
use super::options::{Options, is_below_zero};
use super::server_files::ServerFiles;

/// An object server has the defaults, and no use for them.
#[derive(Clone, Debug, PartialEq)]
pub struct ListingsConfig {
    pub replicator: ListingOptions,
    pub replicator_interval: Duration,
    pub auditor_interval: Duration,
    /// Listings to check on each device. Zero is no limit.
    pub checks_per_second: f64,
    pub reconciler_interval: Duration,
    pub reconciler_concurrency: usize,
}

impl ListingsConfig {
    pub(super) fn read(files: &ServerFiles, reclaim_age: Duration) -> Result<Self, ConfigError> {
        let tier = files.tier.name();
        let [replicator, auditor, reconciler] =
            ["replicator", "auditor", "reconciler"].map(|role| files.own_daemon(role));
        Ok(Self {
            replicator: ListingOptions {
                concurrency: replicator.count("concurrency", 8)?,
                databases_per_second: replicator.rate("databases_per_second", 50.0)?,
                per_diff: rows_per_request(&replicator)?,
                handoffs_only: replicator.or("handoffs_only", false)?,
                timeouts: replicator.timeouts(0.5, 10.0)?,
                reclaim_age,
            },
            replicator_interval: replicator.replication_interval()?,
            auditor_interval: auditor.pause("interval", 1800.0)?,
            checks_per_second: auditor.rate(&format!("{tier}s_per_second"), 200.0)?,
            reconciler_interval: reconciler.pause("interval", 30.0)?,
            reconciler_concurrency: reconciler.count("concurrency", 4)?,
        })
    }
}

/// Swift hands `per_diff` to SQLite, for which a limit below zero is none. A request stays
/// bounded by its bytes.
fn rows_per_request(replicator: &Options<'_>) -> Result<usize, ConfigError> {
    match replicator.setting("per_diff")? {
        Some(setting) if is_below_zero(&setting) => Ok(usize::MAX),
        _ => replicator.count("per_diff", 1000),
    }
}
