//! The options of object replication: the sending daemons' sections, and the receiving server's.

use std::num::NonZeroUsize;
use std::time::Duration;

use spinetail_protocol::constraints::Tier;
use spinetail_protocol::ini::{IniError, Setting};
use spinetail_repair::{OrphanOptions, PrimaryWork, ReplicationOptions, RequestNodeCount};

use super::options::{AtLeastZero, FromSetting, Options};
use super::server_files::ServerFiles;
use super::{Auto, ConfigError};

#[derive(Clone, Debug, PartialEq)]
pub struct ReplicationConfig {
    pub replicator: RepairConfig,
    pub reconstructor: RepairConfig,
    /// What `sync_method` says. It concerns only stock replicators.
    pub is_ssync_chosen: bool,
    /// Incoming sessions at once, in all and on each device. Zero is no limit.
    pub sessions: usize,
    pub sessions_per_device: usize,
    /// How long a session waits for its turn.
    pub lock_timeout: Duration,
    /// A session is cut once it has this many failures, and more than `failure_ratio` to a success.
    pub failure_threshold: usize,
    pub failure_ratio: f64,
}

/// `[object-replicator]` or `[object-reconstructor]`.
#[derive(Clone, Debug, PartialEq)]
pub struct RepairConfig {
    pub interval: Duration,
    /// Exchanges with peers at once, for the whole node. `None` gives each device its own share.
    pub concurrency: Option<usize>,
    /// This node's host in the rings, where that is no address of its own.
    pub ring_ip: Option<String>,
    pub options: ReplicationOptions,
}

impl ReplicationConfig {
    pub(super) fn read(files: &ServerFiles) -> Result<Self, ConfigError> {
        let app = files.replication_app();
        let replicator = files.daemon(Tier::Object, "replicator");
        let reconstructor = files.daemon(Tier::Object, "reconstructor");
        let sessions_per_device =
            app.get::<bool>("replication_one_per_device")?.map_or(8, usize::from);
        let threshold = app.unless_empty("replication_failure_threshold")?;
        let ratio = app.unless_empty("replication_failure_ratio")?;
        Ok(Self {
            replicator: RepairConfig::replicator(&replicator)?,
            reconstructor: RepairConfig::reconstructor(&reconstructor)?,
            is_ssync_chosen: replicator.or("sync_method", String::new())? == "ssync",
            sessions: app.unless_empty("replication_concurrency")?.map_or(32, |AtLeastZero(it)| it),
            sessions_per_device: app
                .at_least_zero("replication_concurrency_per_device", sessions_per_device)?,
            lock_timeout: app.pause("replication_lock_timeout", 15.0)?,
            failure_threshold: threshold.map_or(100, |AtLeastZero(it)| it),
            failure_ratio: ratio.map_or(1.0, |AtLeastZero(it)| it),
        })
    }
}

impl RepairConfig {
    fn replicator(section: &Options<'_>) -> Result<Self, ConfigError> {
        let mut config = Self::read(section, "replicator_workers")?;
        if section.or("handoffs_first", false)? {
            config.options.primary_work = PrimaryWork::AfterHandoffs;
        }
        // Below zero, Swift would delete a handoff that no primary has confirmed.
        let Auto(enough) = section.or("handoff_delete", Auto(None))?;
        config.options.handoff_delete =
            enough.map(|AtLeastZero(enough)| enough).filter(|&enough: &usize| enough > 0);
        Ok(config)
    }

    fn reconstructor(section: &Options<'_>) -> Result<Self, ConfigError> {
        let mut config = Self::read(section, "reconstructor_workers")?;
        if section.or("handoffs_only", section.or("handoffs_first", false)?)? {
            config.options.primary_work = PrimaryWork::Never;
        }
        let handoffs: i32 = section.or("rebuild_handoff_node_count", 2)?;
        config.options.rebuild_handoff_node_count = handoffs.try_into().unwrap_or(usize::MAX);
        config.options.write_legacy_ec_crc = section.or("write_legacy_ec_crc", false)?;
        config.options.orphans = read_orphan_options(section)?;
        Ok(config)
    }

    /// Swift's `concurrency` is that of each of its worker processes.
    fn read(section: &Options<'_>, workers_key: &str) -> Result<Self, ConfigError> {
        let workers = section.at_least_zero(workers_key, 0_usize)?.max(1);
        let concurrency: Option<NonZeroUsize> = section.get("concurrency")?;
        Ok(Self {
            interval: section.replication_interval()?,
            concurrency: concurrency.map(|each| each.get().saturating_mul(workers)),
            ring_ip: section.unless_empty("ring_ip")?,
            options: ReplicationOptions {
                conn_timeout: section.seconds("conn_timeout", 0.5)?,
                node_timeout: section.seconds("node_timeout", 10.0)?,
                http_timeout: section.seconds("http_timeout", 60.0)?,
                primary_work: PrimaryWork::Always,
                handoff_delete: None,
                rebuild_handoff_node_count: 0,
                write_legacy_ec_crc: false,
                orphans: OrphanOptions::default(),
            },
        })
    }
}

fn read_orphan_options(section: &Options<'_>) -> Result<OrphanOptions, IniError> {
    let mut options = OrphanOptions::default();
    options.request_node_count = section.or("request_node_count", options.request_node_count)?;
    options.quarantine_threshold = section.or("quarantine_threshold", 0)?;
    match section.get("quarantine_age")? {
        Some(AtLeastZero(age)) => options.quarantine_age = age,
        None if options.quarantine_threshold > 0 => {
            options.quarantine_age = section.seconds("reclaim_age", 604_800.0)?;
        }
        None => {}
    }
    Ok(options)
}

impl FromSetting for RequestNodeCount {
    fn from_setting(setting: &Setting) -> Result<Self, IniError> {
        // Swift takes a count below zero too, and then asks only the primaries.
        let count = |text: &str| Some(usize::try_from(text.parse::<i64>().ok()?).unwrap_or(0));
        let value = setting.value.to_ascii_lowercase();
        let parsed = match value.split_whitespace().collect::<Vec<_>>()[..] {
            [devices] => count(devices).map(Self::Devices),
            [factor, "*", "replicas"] => count(factor).map(Self::TimesReplicas),
            _ => None,
        };
        parsed.ok_or_else(|| setting.invalid("a number of devices, or one such as 2 * replicas"))
    }
}
