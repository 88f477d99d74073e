//! The options of the jobs that delete for good, and of zone sync.

use std::time::Duration;

use spinetail_auditor::ReaperOptions;
use spinetail_client::Timeouts;

use super::ConfigError;
use super::server_files::ServerFiles;

/// An account server uses the reaper's, a container server the collector's, and both those of zone
/// sync.
#[derive(Clone, Debug, PartialEq)]
pub struct DeletionConfig {
    pub reaper: ReaperOptions,
    pub reaper_interval: Duration,
    pub reaper_timeouts: Timeouts,
    pub collector_interval: Duration,
    pub collector_timeouts: Timeouts,
    pub sync_interval: Duration,
    pub sync_concurrency: usize,
    pub sync_timeouts: Timeouts,
}

impl DeletionConfig {
    pub(super) fn read(files: &ServerFiles, reclaim_age: Duration) -> Result<Self, ConfigError> {
        let [reaper, collector, sync] =
            ["reaper", "collector", "zones"].map(|role| files.own_daemon(role));
        Ok(Self {
            reaper: ReaperOptions {
                delay: reaper.pause_unless_empty("delay_reaping", 0.0)?,
                warn_after: reaper.pause_unless_empty("reap_warn_after", 30.0 * 86_400.0)?,
                concurrency: reaper.count("concurrency", 25)?,
                reclaim_age,
            },
            reaper_interval: reaper.pause("interval", 60.0)?,
            reaper_timeouts: reaper.timeouts(0.5, 10.0)?,
            collector_interval: collector.pause("interval", 30.0)?,
            collector_timeouts: collector.timeouts(0.5, 10.0)?,
            sync_interval: sync.pause("interval", 5.0)?,
            sync_concurrency: sync.count("concurrency", 8)?,
            sync_timeouts: sync.timeouts(5.0, 10.0)?,
        })
    }
}
