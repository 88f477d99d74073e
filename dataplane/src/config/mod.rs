//! A node's settings, read from Swift's own server configuration files.

mod audit;
mod container_sync;
mod deletion;
mod expirer;
mod explain;
mod file;
mod job;
mod listings;
mod live;
mod memory;
mod networks;
mod options;
mod policies;
mod replication;
mod search;
mod server;
mod server_files;
mod sharder;
mod source;
#[cfg(test)]
mod tests;
mod unnamed;
mod zones;

use std::collections::BTreeSet;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use spinetail_protocol::constraints::Tier;
use spinetail_protocol::ini::{IniError, Setting};
use tracing::level_filters::LevelFilter;

pub use expirer::{ExpirerConfig, expirer_queue_in};
use explain::Explanation;
use file::ConfFile;
pub use job::Job;
pub(crate) use live::LiveConfig;
use memory::MemoryBudget;
use networks::Networks;
use options::{FromSetting, Options};
pub use policies::chosen_policies;
pub use replication::RepairConfig;
pub use server::ServerConfig;
pub(crate) use server::covers;
use server_files::ServerFiles;
pub use zones::{Peer, Zones};

pub type ConfigError = IniError;

const SWIFT_DIR: &str = "/etc/swift";
const OWN_SECTION: &str = "spinetail";
const OWN_OPTIONS: &[&str] = &[
    "allow_from",
    "cores",
    "background",
    "compaction_bytes_per_second",
    "device_queue",
    "device_timeout",
    "expirer_queue",
    "fence",
    "salt_check",
    "log_json",
    "memory_budget",
    "peers",
    "replication_bytes_per_second",
    "zone",
];

#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    /// How many reloads have changed the settings before these.
    pub version: usize,
    /// The files that it came from.
    pub paths: Vec<PathBuf>,
    /// What the operator should hear of, though the node can start.
    pub warnings: BTreeSet<String>,
    pub swift_dir: PathBuf,
    pub recon_cache_path: PathBuf,
    pub log_level: LevelFilter,
    pub log_json: bool,
    pub user: Option<String>,
    /// `None` lets anyone connect.
    pub allow_from: Option<Networks>,
    /// `None` is every core that the process may use.
    pub cores: Option<usize>,
    /// In bytes. `None` follows the host's limit.
    pub memory_budget: Option<u64>,
    /// Whether jobs run by themselves, and not only on `spinetail run`.
    pub background: bool,
    /// What compaction may copy on each device. Zero is no limit.
    pub compaction_bytes_per_second: f64,
    /// How many requests may wait for one device, on each core and for each server.
    pub device_queue: usize,
    /// How long a device may take over a write before it counts as stalled. Zero is for ever.
    pub device_timeout: Duration,
    /// Whether a device that was away for longer than `reclaim_age` is fenced.
    pub fence: bool,
    /// Whether a device that was written with another hash salt is refused.
    pub salt_check: bool,
    /// Whether deadlines also go to the queue that Swift's expirer reads.
    pub expirer_queue: bool,
    /// What the replicator, and the reconstructor, may each move. Zero is no limit.
    pub replication_bytes_per_second: f64,
    pub zones: Zones,
    /// At most one for each tier, in the order account, container, object.
    pub servers: Vec<ServerConfig>,
}

impl Config {
    /// Each path is a file or a `conf.d` directory. A server may have several.
    pub fn load(paths: &[PathBuf]) -> Result<Self, ConfigError> {
        Self::read(paths, &ServerFiles::load(paths)?)
    }

    /// Also tells what became of each line of each file, in the order of [`Self::servers`].
    pub fn load_explained(paths: &[PathBuf]) -> Result<(Self, Vec<Explanation>), ConfigError> {
        let files = ServerFiles::load(paths)?;
        Ok((Self::read(paths, &files)?, files.iter().flat_map(Explanation::of_all).collect()))
    }

    fn read(paths: &[PathBuf], by_server: &[ServerFiles]) -> Result<Self, ConfigError> {
        let files = || by_server.iter().flat_map(ServerFiles::all);
        let apps = || files().filter(|file| file.has_server()).map(ConfFile::app);
        let own = || files().map(|file| file.daemon(OWN_SECTION));
        let recon = by_server.iter().map(|files| files.main.filter_or_app("recon"));
        let swift_dir: PathBuf =
            agreed_unless_empty(apps(), "swift_dir")?.unwrap_or(SWIFT_DIR.into());

        let roots = search::roots(&swift_dir, files().map(ConfFile::path));
        let mut warnings = BTreeSet::new();
        let mut servers = Vec::new();
        for files in by_server {
            let expirer = ExpirerConfig::read(files, &roots, &mut warnings)?;
            let server = ServerConfig::read(files, expirer)?;
            warnings.extend(unnamed::warnings(files, &server, &roots));
            servers.push(server);
        }
        check_distinct(by_server, &servers)?;
        files().try_for_each(|file| file.check_known(OWN_SECTION, OWN_OPTIONS))?;

        let mut config = Self {
            version: 0,
            paths: paths.into(),
            warnings,
            user: agreed(apps(), "user")?.flatten(),
            allow_from: agreed(own(), "allow_from")?.flatten(),
            swift_dir,
            recon_cache_path: (values::<Option<PathBuf>>(recon, "recon_cache_path")?.into_iter())
                .filter_map(|(path, _)| path)
                .next_back()
                .unwrap_or("/var/cache/swift".into()),
            log_level: most_verbose_level(by_server)?,
            log_json: agreed(own(), "log_json")?.unwrap_or(false),
            cores: agreed::<Auto<NonZeroUsize>>(own(), "cores")?
                .and_then(|Auto(cores)| cores)
                .map(NonZeroUsize::get),
            memory_budget: agreed::<Auto<MemoryBudget>>(own(), "memory_budget")?
                .and_then(|Auto(budget)| budget)
                .map(|MemoryBudget(bytes)| bytes),
            background: agreed(own(), "background")?.unwrap_or(true),
            compaction_bytes_per_second: agreed(own(), "compaction_bytes_per_second")?
                .unwrap_or(50e6),
            device_queue: agreed(own(), "device_queue")?.map_or(1024, NonZeroUsize::get),
            device_timeout: agreed(own(), "device_timeout")?.unwrap_or(Duration::from_secs(10)),
            fence: agreed(own(), "fence")?.unwrap_or(true),
            salt_check: agreed(own(), "salt_check")?.unwrap_or(true),
            expirer_queue: agreed(own(), "expirer_queue")?.unwrap_or(false),
            replication_bytes_per_second: agreed(own(), "replication_bytes_per_second")?
                .unwrap_or(0.0),
            zones: Zones::read(own())?,
            servers,
        };
        config.warnings.extend(files().flat_map(|file| file.source.warnings()));
        Ok(config)
    }

    pub fn server(&self, tier: Tier) -> Option<&ServerConfig> {
        self.servers.iter().find(|server| server.tier == tier)
    }

    /// For a command that can't do without one.
    pub fn object_server(&self) -> anyhow::Result<&ServerConfig> {
        self.server(Tier::Object).ok_or(anyhow::anyhow!("name the object server's file"))
    }
}

/// A second file counts only if it sets a level.
fn most_verbose_level(by_server: &[ServerFiles]) -> Result<LevelFilter, ConfigError> {
    let mut most = LevelFilter::OFF;
    for files in by_server {
        most = most.max(files.app().log_level()?.unwrap_or(LevelFilter::INFO));
        for second in files.second_servers() {
            most = most.max(second.app().log_level()?.unwrap_or(LevelFilter::OFF));
        }
    }
    Ok(most)
}

/// A value, or `auto`.
#[derive(PartialEq)]
struct Auto<T>(Option<T>);

impl<T: FromSetting> FromSetting for Auto<T> {
    fn from_setting(setting: &Setting) -> Result<Self, ConfigError> {
        let given = !setting.value.eq_ignore_ascii_case("auto");
        given.then(|| T::from_setting(setting)).transpose().map(Self)
    }
}

/// Our listeners share ports, so the kernel would not object to two servers on one.
fn check_distinct(files: &[ServerFiles], servers: &[ServerConfig]) -> Result<(), ConfigError> {
    for (at, (own_files, server)) in files.iter().zip(servers).enumerate() {
        // Under `servers_per_port`, `bind` is not listened on.
        let binds = server.configured_addresses().skip(server.ring_ports_of.is_some().into());
        for bind in binds {
            let mut earlier = files.iter().zip(servers).take(at);
            let has_it = |other: &ServerConfig| other.configured_addresses().any(|it| it == bind);
            if let Some((other_files, _)) = earlier.find(|(_, other)| has_it(other)) {
                let other_path = other_files.main.path().display();
                let problem = format!(
                    "the server of {other_path} listens on {bind} too; change one bind_port"
                );
                return Err(IniError::new(own_files.main.path().display(), problem));
            }
        }
    }
    Ok(())
}

/// The option's value in each of the sections that set it.
fn values<'a, T: FromSetting>(
    sections: impl Iterator<Item = Options<'a>>,
    key: &str,
) -> Result<Vec<(T, Setting)>, ConfigError> {
    let settings = sections.filter_map(|section| section.setting(key).transpose());
    settings
        .map(|setting| setting.and_then(|found| Ok((T::from_setting(&found)?, found))))
        .collect()
}

/// An option of the whole process: any file may set it, but no two differently.
fn agreed<'a, T: FromSetting + PartialEq>(
    sections: impl Iterator<Item = Options<'a>>,
    key: &str,
) -> Result<Option<T>, ConfigError> {
    same_value(values(sections, key)?.into_iter())
}

/// As [`agreed`], but a file that leaves the option empty does not set it.
fn agreed_unless_empty<'a, T: FromSetting + PartialEq>(
    sections: impl Iterator<Item = Options<'a>>,
    key: &str,
) -> Result<Option<T>, ConfigError> {
    let values = values::<Option<T>>(sections, key)?.into_iter();
    same_value(values.filter_map(|(value, setting)| Some((value?, setting))))
}

fn same_value<T: PartialEq>(
    mut values: impl Iterator<Item = (T, Setting)>,
) -> Result<Option<T>, ConfigError> {
    let Some((value, first)) = values.next() else { return Ok(None) };
    match values.find(|(other, _)| *other != value) {
        None => Ok(Some(value)),
        Some((_, other)) => Err(other.error(format_args!(
            "{:?} conflicts with {}; one process serves both files, so make them agree",
            other.value,
            first.error(format_args!("{:?}", first.value)),
        ))),
    }
}
