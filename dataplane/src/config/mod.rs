//! A node's settings, read from Swift's own server configuration files.

mod audit;
mod container_sync;
mod deletion;
mod explain;
mod file;
mod listings;
mod live;
mod networks;
mod options;
mod replication;
mod server;
#[cfg(test)]
mod tests;
mod zones;

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use spinetail_protocol::constraints::Tier;
use spinetail_protocol::ini::{IniError, Setting};
use tracing::level_filters::LevelFilter;

use explain::Explanation;
use file::ConfFile;
pub(crate) use live::LiveConfig;
use networks::Networks;
use options::{FromSetting, Options};
pub(crate) use replication::RepairConfig;
pub(crate) use server::ServerConfig;
pub(crate) use zones::{Peer, Zones};

pub(crate) type ConfigError = IniError;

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
    "log_json",
    "peers",
    "replication_bytes_per_second",
    "zone",
];

#[derive(Clone, Debug)]
pub(crate) struct Config {
    /// The files that it came from.
    pub paths: Vec<PathBuf>,
    pub swift_dir: PathBuf,
    pub recon_cache_path: PathBuf,
    pub log_level: LevelFilter,
    pub log_json: bool,
    pub user: Option<String>,
    /// `None` lets anyone connect.
    pub allow_from: Option<Networks>,
    /// `None` is every core that the process may use.
    pub cores: Option<usize>,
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
    /// Whether deadlines also go to the queue that Swift's expirer reads.
    pub expirer_queue: bool,
    /// What the replicator, and the reconstructor, may each move. Zero is no limit.
    pub replication_bytes_per_second: f64,
    pub zones: Zones,
    /// At most one for each tier, in the order account, container, object.
    pub servers: Vec<ServerConfig>,
}

impl Config {
    /// Each path is one server's file, or its `conf.d` directory.
    pub(crate) fn load(paths: &[PathBuf]) -> Result<Self, ConfigError> {
        Self::read(paths, &load_files(paths)?)
    }

    /// Also tells what became of each line, in the order of [`Self::servers`].
    pub(crate) fn load_explained(
        paths: &[PathBuf],
    ) -> Result<(Self, Vec<Explanation>), ConfigError> {
        let files = load_files(paths)?;
        Ok((Self::read(paths, &files)?, files.iter().map(Explanation::of).collect()))
    }

    fn read(paths: &[PathBuf], files: &[ConfFile]) -> Result<Self, ConfigError> {
        let servers: Vec<_> = files.iter().map(ServerConfig::read).collect::<Result<_, _>>()?;
        check_distinct(files, &servers)?;
        files.iter().try_for_each(|file| file.check_known(OWN_SECTION, OWN_OPTIONS))?;

        let apps = || files.iter().map(ConfFile::app);
        let own = || files.iter().map(|file| file.daemon(OWN_SECTION));
        let recon = files.iter().map(|file| file.filter("recon").unwrap_or(file.app()));
        let mut levels = apps().map(|app| app.or("log_level", LevelFilter::INFO));
        Ok(Self {
            paths: paths.into(),
            user: agreed(apps(), "user")?.flatten(),
            allow_from: agreed(own(), "allow_from")?.flatten(),
            swift_dir: agreed(apps(), "swift_dir")?.unwrap_or(SWIFT_DIR.into()),
            recon_cache_path: values(recon, "recon_cache_path")?
                .pop()
                .map_or("/var/cache/swift".into(), |(path, _)| path),
            log_level: levels
                .try_fold(LevelFilter::OFF, |most, level| level.map(|level| level.max(most)))?,
            log_json: agreed(own(), "log_json")?.unwrap_or(false),
            cores: agreed::<Auto<NonZeroUsize>>(own(), "cores")?
                .and_then(|Auto(cores)| cores)
                .map(NonZeroUsize::get),
            background: agreed(own(), "background")?.unwrap_or(true),
            compaction_bytes_per_second: agreed(own(), "compaction_bytes_per_second")?
                .unwrap_or(50e6),
            device_queue: agreed(own(), "device_queue")?.map_or(1024, NonZeroUsize::get),
            device_timeout: agreed(own(), "device_timeout")?.unwrap_or(Duration::from_secs(10)),
            fence: agreed(own(), "fence")?.unwrap_or(true),
            expirer_queue: agreed(own(), "expirer_queue")?.unwrap_or(false),
            replication_bytes_per_second: agreed(own(), "replication_bytes_per_second")?
                .unwrap_or(0.0),
            zones: Zones::read(own())?,
            servers,
        })
    }

    pub(crate) fn server(&self, tier: Tier) -> Option<&ServerConfig> {
        self.servers.iter().find(|server| server.tier == tier)
    }
}

fn load_files(paths: &[PathBuf]) -> Result<Vec<ConfFile>, ConfigError> {
    let mut files = paths.iter().map(|path| ConfFile::load(path)).collect::<Result<Vec<_>, _>>()?;
    files.sort_by_key(|file| file.tier);
    Ok(files)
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

fn check_distinct(files: &[ConfFile], servers: &[ServerConfig]) -> Result<(), ConfigError> {
    for (at, (file, server)) in files.iter().zip(servers).enumerate() {
        for (other_file, other) in files.iter().zip(servers).take(at) {
            let other_path = other_file.path.display();
            let problem = if other.tier == server.tier {
                let tier = server.tier.name();
                format!("{other_path} configures the {tier} server too; name only one of them")
            } else if other.bind == server.bind && server.ring_ports_of.is_none() {
                // Our listeners share ports, so the kernel would not object.
                format!("{other_path} listens on {} too; change one bind_port", server.bind)
            } else {
                continue;
            };
            return Err(IniError::new(file.path.display(), problem));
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
    let mut values = values::<T>(sections, key)?.into_iter();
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
