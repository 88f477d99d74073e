//! `[container-sharder]`.

use std::time::Duration;

use spinetail_protocol::constraints::Tier;
use spinetail_protocol::ini::IniError;
use spinetail_sharder::SharderOptions;
use spinetail_sharder::plan::Sizes;

use super::ConfigError;
use super::options::{Options, is_below_zero};
use super::server_files::ServerFiles;

/// Only a container server has a use for it.
#[derive(Clone, Debug, PartialEq)]
pub struct SharderConfig {
    pub interval: Duration,
    pub options: SharderOptions,
}

impl SharderConfig {
    pub(super) fn read(files: &ServerFiles, reclaim_age: Duration) -> Result<Self, ConfigError> {
        let section = files.daemon(Tier::Container, "sharder");
        let sizes = sizes(&section)?;
        sizes.check().map_err(|problem| {
            IniError::new(
                files.main.path().display(),
                format_args!("[container-sharder] {problem}"),
            )
        })?;
        let shard_replication_quorum = quorum(&section, "shard_replication_quorum")?;
        let options = SharderOptions {
            auto_shard: section.or("auto_shard", false)?,
            sizes,
            shard_scanner_batch_size: section.count("shard_scanner_batch_size", 10)?,
            cleave_batch_size: section.count("cleave_batch_size", 2)?,
            cleave_row_batch_size: section.count("cleave_row_batch_size", 10_000)?,
            shard_replication_quorum: shard_replication_quorum.unwrap_or(0),
            existing_shard_replication_quorum: quorum(
                &section,
                "existing_shard_replication_quorum",
            )?
            .or(shard_replication_quorum)
            .unwrap_or(0),
            container_sharding_timeout: section.seconds("container_sharding_timeout", 172_800.0)?,
            recon_candidates_limit: limit(&section, "recon_candidates_limit", Some(5))?
                .unwrap_or(usize::MAX),
            concurrency: section.count("concurrency", 8)?,
            databases_per_second: section.rate("databases_per_second", 50.0)?,
            timeouts: section.timeouts(5.0, 10.0)?,
            reclaim_age,
        };
        Ok(Self { interval: section.replication_interval()?, options })
    }
}

fn sizes(section: &Options<'_>) -> Result<Sizes, ConfigError> {
    let count = |key, default: u64| section.count(key, default as usize).map(|count| count as u64);
    let threshold = count("shard_container_threshold", Sizes::default().shard_container_threshold)?;
    let defaults = Sizes::for_threshold(threshold);
    // Each has an older option, which is a percentage of the threshold.
    let rows = |key, older_key, default: u64| -> Result<u64, ConfigError> {
        let percent = section.get::<f64>(older_key)?;
        let default = percent.map_or(default, |it| (it / 100.0 * threshold as f64) as u64);
        Ok(section.at_least_zero(key, default as usize)? as u64)
    };
    let rows_per_shard = count("rows_per_shard", defaults.rows_per_shard)?;
    Ok(Sizes {
        shard_container_threshold: threshold,
        rows_per_shard,
        minimum_shard_size: count("minimum_shard_size", Sizes::default_minimum(rows_per_shard))?,
        shrink_threshold: rows(
            "shrink_threshold",
            "shard_shrink_point",
            defaults.shrink_threshold,
        )?,
        expansion_limit: rows(
            "expansion_limit",
            "shard_shrink_merge_point",
            defaults.expansion_limit,
        )?,
        // As in Swift, zero is no limit for this one alone.
        max_shrinking: limit(section, "max_shrinking", defaults.max_shrinking)?
            .filter(|&it| it > 0),
        max_expanding: limit(section, "max_expanding", defaults.max_expanding)?,
    })
}

/// A limit below zero is none.
fn limit(
    section: &Options<'_>,
    key: &str,
    default: Option<usize>,
) -> Result<Option<usize>, ConfigError> {
    match section.setting(key)? {
        Some(setting) if is_below_zero(&setting) => Ok(None),
        _ => Ok(section.get(key)?.or(default)),
    }
}

/// `None` for `auto`.
fn quorum(section: &Options<'_>, key: &str) -> Result<Option<usize>, ConfigError> {
    match section.setting(key)? {
        Some(setting) if setting.value.eq_ignore_ascii_case("auto") => Ok(None),
        _ => section.get(key),
    }
}
