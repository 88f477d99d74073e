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
use super::expirer::ExpirerConfig;
use super::file::ConfFile;
use super::listings::ListingsConfig;
use super::options::Options;
use super::replication::ReplicationConfig;
use super::server_files::ServerFiles;
use super::sharder::SharderConfig;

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
const DEFAULT_COMMIT_WINDOW: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, PartialEq)]
pub struct ServerConfig {
    pub tier: Tier,
    /// How many reloads have changed the node's settings before these.
    pub version: usize,
    pub bind: SocketAddr,
    /// Under `servers_per_port`, the host whose ports in the rings take the place of `bind`'s.
    pub ring_ports_of: Option<IpAddr>,
    /// Where further files for this server have it listen too.
    pub second_addresses: Vec<SecondAddress>,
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
    pub sharder: SharderConfig,
    pub commit_window: Duration,
    pub updater: UpdaterConfig,
    pub replication: ReplicationConfig,
    pub audit: AuditConfig,
    pub expirer: ExpirerConfig,
}

/// The address in a server's second file, which is that of Swift's replication server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SecondAddress {
    pub bind: SocketAddr,
    pub replication_server: bool,
}

/// `[object-updater]` or `[container-updater]`. Accounts have no use for it.
#[derive(Clone, Debug, PartialEq)]
pub struct UpdaterConfig {
    pub interval: Duration,
    pub concurrency: usize,
    /// Zero is no limit.
    pub per_second: f64,
    pub node_timeout: Duration,
    pub conn_timeout: Duration,
}

impl ServerConfig {
    pub(super) fn read(files: &ServerFiles, expirer: ExpirerConfig) -> Result<Self, ConfigError> {
        let app = files.app();
        let healthcheck = files.main.filter_or_app("healthcheck");
        let reclaim_age = reclaim_age(files)?;
        let (bind, ring_ports_of) = addresses(files.tier, &app)?;
        let second_addresses = second_addresses(files)?;
        // One socket then takes the requests of both.
        let replicates_on_bind = (second_addresses.iter())
            .any(|second| second.replication_server && covers(bind, second.bind));
        let allowed_sync_hosts = app.or("allowed_sync_hosts", vec!["127.0.0.1".into()])?;
        Ok(Self {
            tier: files.tier,
            version: 0,
            bind,
            ring_ports_of,
            second_addresses,
            backlog: app.or("backlog", 4096)?,
            devices: files.devices()?,
            mount_check: app.or("mount_check", true)?,
            fallocate_reserve: app.or("fallocate_reserve", Reserve::default())?,
            disable_fallocate: app.or("disable_fallocate", false)?,
            client_timeout: app.unless_empty("client_timeout")?.unwrap_or(Duration::from_secs(60)),
            keepalive_timeout: app.unless_empty("keepalive_timeout")?,
            node_timeout: app.seconds("node_timeout", 3.0)?,
            conn_timeout: app.seconds("conn_timeout", 0.5)?,
            container_update_timeout: app.pause("container_update_timeout", 1.0)?,
            max_upload_time: app.seconds("max_upload_time", 86_400.0)?,
            log_requests: app.or("log_requests", true)?,
            replication_server: app.or("replication_server", true)? || replicates_on_bind,
            healthcheck_disable_path: healthcheck.unless_empty("disable_path")?,
            allowed_headers: allowed_headers(&app)?,
            container_sync: ContainerSyncConfig::read(files, &allowed_sync_hosts)?,
            allowed_sync_hosts,
            allow_versions: app.or("allow_versions", false)?,
            reclaim_age,
            deletion: DeletionConfig::read(files, reclaim_age)?,
            listings: ListingsConfig::read(files, reclaim_age)?,
            sharder: SharderConfig::read(files, reclaim_age)?,
            commit_window: commit_window(files)?,
            audit: AuditConfig::read(files)?,
            updater: UpdaterConfig::read(files.tier, &files.own_daemon("updater"))?,
            replication: ReplicationConfig::read(files)?,
            expirer,
        })
    }

    /// `bind`, and then the second addresses.
    pub(crate) fn configured_addresses(&self) -> impl Iterator<Item = SocketAddr> {
        [self.bind].into_iter().chain(self.second_addresses.iter().map(|second| second.bind))
    }
}

impl UpdaterConfig {
    fn read(tier: Tier, section: &Options<'_>) -> Result<Self, ConfigError> {
        let concurrency = if tier == Tier::Object { 8 } else { 4 };
        let node_timeout = if tier == Tier::Object { 10.0 } else { 3.0 };
        // `slowdown` is the older way to set the rate: a pause after each item.
        let older_rate = match section.setting("slowdown")? {
            Some(setting) => 1.0 / (setting.parse::<f64>("a number of seconds")? + 0.01),
            None => 50.0,
        };
        Ok(Self {
            interval: section.pause("interval", 300.0)?,
            concurrency: section.count("concurrency", concurrency)?,
            per_second: section
                .rate(&format!("{}s_per_second", tier.name()), older_rate.max(0.0))?,
            node_timeout: section.seconds("node_timeout", node_timeout)?,
            conn_timeout: section.seconds("conn_timeout", 0.5)?,
        })
    }
}

/// The server and the replicator may set it below the default. Other sections only lengthen it.
fn reclaim_age(files: &ServerFiles) -> Result<Duration, ConfigError> {
    const KEY: &str = "reclaim_age";
    let replicator = format!("{}-replicator", files.tier.name());
    let others = files.others.iter().filter(|file| file.source.has_section(&replicator));
    let mut base = files.app().get(KEY)?;
    for file in others.chain([&files.main]) {
        base = base.max(file.daemon(&replicator).get(KEY)?);
    }
    Ok(base.unwrap_or(DEFAULT_RECLAIM_AGE).max(longest(files.all(), KEY)?.unwrap_or_default()))
}

/// Only the server may set it below the default. Other sections only lengthen it.
fn commit_window(files: &ServerFiles) -> Result<Duration, ConfigError> {
    const KEY: &str = "commit_window";
    let base = files.app().or(KEY, DEFAULT_COMMIT_WINDOW)?;
    Ok(base.max(longest(files.all(), KEY)?.unwrap_or_default()))
}

/// Swift reads such an option for the server and for each daemon that cleans up, and each follows
/// its own value. What the option protects is safe only under the longest.
fn longest<'a>(
    files: impl Iterator<Item = &'a ConfFile>,
    key: &str,
) -> Result<Option<Duration>, ConfigError> {
    let mut longest = None;
    for file in files {
        let roles: &[_] = match file.tier {
            Tier::Object => &["replicator", "reconstructor", "auditor"],
            Tier::Account | Tier::Container => &["replicator"],
        };
        let sections = roles.iter().map(|role| format!("{}-{role}", file.tier.name()));
        let daemons = sections.filter(|it| file.source.has_section(it)).map(|it| file.daemon(&it));
        for options in daemons.chain(file.has_server().then(|| file.app())) {
            longest = longest.max(options.get(key)?);
        }
    }
    Ok(longest)
}

pub(super) fn longest_reclaim_age(file: &ConfFile) -> Result<Option<Duration>, ConfigError> {
    longest([file].into_iter(), "reclaim_age")
}

/// Whether a socket that is bound to `bind` also gets the connections to `address`.
pub(crate) fn covers(bind: SocketAddr, address: SocketAddr) -> bool {
    let is_any = bind.ip().is_unspecified() && (bind.is_ipv6() || address.is_ipv4());
    bind.port() == address.port() && (bind.ip() == address.ip() || is_any)
}

fn bind_ip(app: &Options<'_>) -> Result<IpAddr, ConfigError> {
    app.or("bind_ip", Ipv4Addr::UNSPECIFIED.into())
}

fn follows_ring_ports(tier: Tier, app: &Options<'_>) -> Result<bool, ConfigError> {
    Ok(tier == Tier::Object && app.unless_empty("servers_per_port")?.unwrap_or(0_usize) > 0)
}

fn addresses(tier: Tier, app: &Options<'_>) -> Result<(SocketAddr, Option<IpAddr>), ConfigError> {
    let ip = bind_ip(app)?;
    if follows_ring_ports(tier, app)? {
        // `bind_port` then only names the admin socket, and need not be set.
        let port = app.get::<NonZeroU16>("bind_port").ok().flatten().map_or(0, NonZeroU16::get);
        // To Swift an empty `ring_ip` is any address of this host.
        let ring_ip = app.or("ring_ip", Some(ip))?.unwrap_or(Ipv4Addr::UNSPECIFIED.into());
        return Ok(((ip, port).into(), Some(ring_ip)));
    }
    Ok(((ip, app.required::<NonZeroU16>("bind_port")?.get()).into(), None))
}

/// A file without a port of its own leaves the replication addresses to the rings.
fn second_addresses(files: &ServerFiles) -> Result<Vec<SecondAddress>, ConfigError> {
    let mut addresses = Vec::new();
    for app in files.second_servers().map(ConfFile::app) {
        let replication_server = app.or("replication_server", true)?;
        if !follows_ring_ports(files.tier, &app)?
            && let Some(port) = app.get::<NonZeroU16>("bind_port")?
        {
            let bind = SocketAddr::new(bind_ip(&app)?, port.get());
            addresses.push(SecondAddress { bind, replication_server });
        }
    }
    Ok(addresses)
}

fn allowed_headers(app: &Options<'_>) -> Result<Vec<String>, ConfigError> {
    let mut names =
        app.or("allowed_headers", DEFAULT_ALLOWED_HEADERS.map(String::from).to_vec())?;
    names.iter_mut().for_each(|name| name.make_ascii_lowercase());
    names.retain(|name| !RESERVED_HEADERS.contains(&name.as_str()));
    Ok(names)
}
