//! `[container-sync]`.

use std::num::NonZeroUsize;
use std::time::Duration;

use spinetail_protocol::constraints::Tier;
use spinetail_protocol::ini::Setting;
use spinetail_protocol::sync_to::Url;
use spinetail_sync::ContainerSyncOptions;

use super::ConfigError;
use super::options::FromSetting;
use super::server_files::ServerFiles;

const DEFAULT_CONCURRENCY: usize = 8;

/// Only a container server has a use for it.
#[derive(Clone, Debug, PartialEq)]
pub struct ContainerSyncConfig {
    pub interval: Duration,
    pub options: ContainerSyncOptions,
}

impl ContainerSyncConfig {
    /// `allowed_hosts` are the server's, which the section may replace.
    pub(super) fn read(files: &ServerFiles, allowed_hosts: &[String]) -> Result<Self, ConfigError> {
        let section = files.daemon(Tier::Container, "sync");
        let count = |key| -> Result<_, ConfigError> {
            Ok(section.unless_empty(key)?.map_or(DEFAULT_CONCURRENCY, NonZeroUsize::get))
        };
        let options = ContainerSyncOptions {
            container_time: section.seconds("container_time", 60.0)?,
            concurrency: count("concurrency")?,
            row_concurrency: count("sync_row_concurrency")?,
            timeouts: section.timeouts(5.0, 30.0)?,
            allowed_hosts: section.or("allowed_sync_hosts", allowed_hosts.to_vec())?,
            proxies: section.or("sync_proxy", Vec::new())?,
        };
        Ok(Self { interval: section.pause("interval", 300.0)?, options })
    }
}

/// HTTP proxies. An error does not quote the value, which may hold a password.
impl FromSetting for Vec<Url> {
    fn from_setting(setting: &Setting) -> Result<Self, ConfigError> {
        let proxy = |text: &str| {
            let url = text.parse().ok().filter(|url: &Url| !url.is_secure && !text.contains('@'));
            url.ok_or_else(|| {
                setting.error("set it to URLs such as http://proxy:3128, with no user")
            })
        };
        setting.list().map(proxy).collect()
    }
}
