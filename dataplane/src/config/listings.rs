//! The options of the jobs that look after containers or accounts.

use std::num::NonZeroUsize;
use std::time::Duration;

use spinetail_client::Timeouts;
use spinetail_repair::ListingOptions;

use super::ConfigError;
use super::file::ConfFile;
use super::options::Options;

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
        let [replicator, auditor, reconciler] = ["replicator", "auditor", "reconciler"]
            .map(|name| file.daemon(&format!("{tier}-{name}")));
        Ok(Self {
            replicator: ListingOptions {
                concurrency: count(replicator, "concurrency", 8)?,
                databases_per_second: replicator.or("databases_per_second", 50.0)?,
                per_diff: count(replicator, "per_diff", 1000)?,
                handoffs_only: replicator.or("handoffs_only", false)?,
                timeouts: Timeouts {
                    connect: replicator.seconds("conn_timeout", 0.5)?,
                    silence: replicator.seconds("node_timeout", 10.0)?,
                },
                reclaim_age,
            },
            replicator_interval: replicator
                .or("interval", replicator.seconds("run_pause", 30.0)?)?,
            auditor_interval: auditor.seconds("interval", 1800.0)?,
            checks_per_second: auditor.or(&format!("{tier}s_per_second"), 200.0)?,
            reconciler_interval: reconciler.seconds("interval", 30.0)?,
            reconciler_concurrency: count(reconciler, "concurrency", 4)?,
        })
    }
}

pub(super) fn count(section: Options<'_>, key: &str, default: usize) -> Result<usize, ConfigError> {
    Ok(section.get(key)?.map_or(default, NonZeroUsize::get))
}
