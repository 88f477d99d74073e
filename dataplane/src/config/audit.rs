//! `[object-auditor]` and `[object-expirer]`.

use std::time::Duration;

use spinetail_protocol::constraints::Tier;

use super::ConfigError;
use super::server_files::ServerFiles;

#[derive(Clone, Debug, PartialEq)]
pub struct AuditConfig {
    pub scrub_interval: Duration,
    /// For each device. Zero is no limit.
    pub files_per_second: f64,
    pub bytes_per_second: f64,
    /// The pause between passes over the queue of Swift's expirer.
    pub queue_interval: Duration,
}

impl AuditConfig {
    pub(super) fn read(files: &ServerFiles) -> Result<Self, ConfigError> {
        let auditor = files.daemon(Tier::Object, "auditor");
        let expirer = files.daemon(Tier::Object, "expirer");
        Ok(Self {
            scrub_interval: auditor.pause("interval", 30.0)?,
            files_per_second: auditor.rate("files_per_second", 20.0)?,
            bytes_per_second: auditor.rate("bytes_per_second", 10e6)?,
            queue_interval: expirer.pause_unless_empty("interval", 300.0)?,
        })
    }
}
