//! The options of one server and its daemons, with Swift's defaults.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::num::NonZeroU16;
use std::path::PathBuf;
use std::time::Duration;

use spinetail_protocol::Reserve;
use spinetail_protocol::constraints::Tier;

use super::ConfigError;
use super::audit::AuditConfig;
use super::container_sync::ContainerSyncConfig;
use super::deletion::DeletionConfig;
use super::file::ConfFile;
use super::listings::ListingsConfig;
use super::options::Options;
use super::replication::ReplicationConfig;

const DEFAULT_ALLOWED_HEADERS: [&str; 9] = [
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "expires",
    "x-delete-at",
    "x-object-manifest",
    "x-robots-tag",
    "x-static-large-object",
];
/// These describe an object's data, so a POST must never change them.
const RESERVED_HEADERS: [&str; 3] = ["content-length", "deleted", "etag"];
const DEFAULT_RECLAIM_AGE: Duration = Duration::from_secs(7 * 86_400);

#[derive(Clone, Debug)]
pub(crate) struct ServerConfig {
    pub tier: Tier,
    /// How many reloads have changed the node's settings before these.
    pub version: usize,
    pub bind: SocketAddr,
    /// Under `servers_per_port`, the host whose ports in the rings take the place of `bind`'s.
    pub ring_ports_of: Option<IpAddr>,
    pub backlog: i32,
    pub devices: PathBuf,
    pub mount_check: bool,
    pub fallocate_reserve: Reserve,
    pub disable_fallocate: bool,
    pub client_timeout: Duration,
    /// How long a connection may idle between requests: `None` is `client_timeout`, and zero
    /// turns keep-alive off.
    pub keepalive_timeout: Option<Duration>,
    pub node_timeout: Duration,
    pub conn_timeout: Duration,
    pub container_update_timeout: Duration,
    pub max_upload_time: Duration,
    pub log_requests: bool,
    pub replication_server: bool,
    pub healthcheck_disable_path: Option<PathBuf>,
    /// In lower case.
    pub allowed_headers: Vec<String>,
    /// The hosts that `X-Container-Sync-To` may name.
    pub allowed_sync_hosts: Vec<String>,
    /// Whether containers store `X-Versions-Location`.
    pub allow_versions: bool,
    pub reclaim_age: Duration,
    pub listings: ListingsConfig,
    pub deletion: DeletionConfig,
    pub container_sync: ContainerSyncConfig,
    pub commit_window: Duration,
    pub updater: UpdaterConfig,
    pub replication: ReplicationConfig,
    pub audit: AuditConfig,
}

/// `[object-updater]` or `[container-updater]`. Accounts have no use for it.
#[derive(Clone, Debug)]
pub(crate) struct UpdaterConfig {
    pub interval: Duration,
    pub concurrency: usize,
    /// Zero is no limit.
    pub per_second: f64,
    pub node_timeout: Duration,
    pub conn_timeout: Duration,
}

impl ServerConfig {
    pub(super) fn read(file: &ConfFile) -> Result<Self, ConfigError> {
        let app = file.app();
        let healthcheck = file.filter("healthcheck").unwrap_or(app);
        // Swift reads it in both places. Tombstones are safe only under the longer one.
        let reclaim_age =
            Option::max(app.get("reclaim_age")?, file.own_daemon("replicator").get("reclaim_age")?)
                .unwrap_or(DEFAULT_RECLAIM_AGE);
        let (bind, ring_ports_of) = addresses(file.tier, app)?;
        let allowed_sync_hosts = app.or("allowed_sync_hosts", vec!["127.0.0.1".into()])?;
        Ok(Self {
            tier: file.tier,
            version: 0,
            bind,
            ring_ports_of,
            backlog: app.or("backlog", 4096)?,
            devices: app.or("devices", "/srv/node".into())?,
            mount_check: app.or("mount_check", true)?,
            fallocate_reserve: app.or("fallocate_reserve", Reserve::default())?,
            disable_fallocate: app.or("disable_fallocate", false)?,
            client_timeout: app.seconds("client_timeout", 60.0)?,
            keepalive_timeout: app.or("keepalive_timeout", None)?,
            node_timeout: app.seconds("node_timeout", 3.0)?,
            conn_timeout: app.seconds("conn_timeout", 0.5)?,
            container_update_timeout: app.seconds("container_update_timeout", 1.0)?,
            max_upload_time: app.seconds("max_upload_time", 86_400.0)?,
            log_requests: app.or("log_requests", true)?,
            replication_server: app.or("replication_server", true)?,
            healthcheck_disable_path: healthcheck.or("disable_path", None)?,
            allowed_headers: allowed_headers(app)?,
            container_sync: ContainerSyncConfig::read(file, &allowed_sync_hosts)?,
            allowed_sync_hosts,
            allow_versions: app.or("allow_versions", false)?,
            reclaim_age,
            deletion: DeletionConfig::read(file, reclaim_age)?,
            listings: ListingsConfig::read(file, reclaim_age)?,
            commit_window: app.seconds("commit_window", 60.0)?,
            audit: AuditConfig::read(file)?,
            updater: UpdaterConfig::read(file.tier, file.own_daemon("updater"))?,
            replication: ReplicationConfig::read(file)?,
        })
    }
}

impl UpdaterConfig {
    fn read(tier: Tier, section: Options<'_>) -> Result<Self, ConfigError> {
        let (concurrency, node_timeout) = if tier == Tier::Object { (8, 10.0) } else { (4, 3.0) };
        // `slowdown` is the older way to set the rate: a pause after each item.
        let older_rate = 1.0 / (section.or("slowdown", 0.01)? + 0.01);
        Ok(Self {
            interval: section.seconds("interval", 300.0)?,
            concurrency: section.count("concurrency", concurrency)?,
            per_second: section.or(&format!("{}s_per_second", tier.name()), older_rate)?,
            node_timeout: section.seconds("node_timeout", node_timeout)?,
            conn_timeout: section.seconds("conn_timeout", 0.5)?,
        })
    }
}

fn addresses(tier: Tier, app: Options<'_>) -> Result<(SocketAddr, Option<IpAddr>), ConfigError> {
    let ip = app.or("bind_ip", Ipv4Addr::UNSPECIFIED.into())?;
    if tier == Tier::Object && app.or("servers_per_port", None)?.unwrap_or(0_usize) > 0 {
        // `bind_port` then only names the admin socket, and need not be set.
        let port = app.get::<NonZeroU16>("bind_port").ok().flatten().map_or(0, NonZeroU16::get);
        return Ok(((ip, port).into(), Some(app.or("ring_ip", ip)?)));
    }
    Ok(((ip, app.required::<NonZeroU16>("bind_port")?.get()).into(), None))
}

fn allowed_headers(app: Options<'_>) -> Result<Vec<String>, ConfigError> {
    let mut names =
        app.or("allowed_headers", DEFAULT_ALLOWED_HEADERS.map(String::from).to_vec())?;
    names.iter_mut().for_each(|name| name.make_ascii_lowercase());
    names.retain(|name| !RESERVED_HEADERS.contains(&name.as_str()));
    Ok(names)
}
