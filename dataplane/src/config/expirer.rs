//! The options of Swift's expirer, from wherever `swift-init` would find its files.
//!
//! These files count without being named, since a missed delay destroys objects early.

use std::collections::BTreeSet;
use std::iter;
use std::path::{Path, PathBuf};
use std::time::Duration;

use spinetail_auditor::Delays;
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::expirer_queue::QueueLayout;
use spinetail_protocol::ini::Setting;
use spinetail_ring::read_conf_file;

use super::file::ConfFile;
use super::options::{FromSetting, Options};
use super::server_files::{ServerFiles, canonical};
use super::source::{self, Source};
use super::{ConfigError, search};

const SECTION: &str = "object-expirer";
const ACCOUNT_OPTION: &str = "expiring_objects_account_name";
const DIVISOR_OPTION: &str = "expiring_objects_container_divisor";

#[derive(Clone, Debug, Default, PartialEq)]
pub struct ExpirerConfig {
    pub delays: Delays,
    /// Where new entries go.
    pub queue: QueueLayout,
    /// One for each account that may hold entries: those that any file names, and Swift's usual
    /// one, from which a cluster may have moved, or to which it is moving.
    pub queues_to_work_off: Vec<QueueLayout>,
    /// The files that count without being named.
    pub found_files: BTreeSet<PathBuf>,
}

/// The expirer's files that are not named.
struct UnnamedFiles {
    /// Object servers' files, which `swift-init` prefers if they have the expirer's section.
    of_servers: Vec<Source>,
    /// `object-expirer.conf` and the like.
    standalone: Vec<Source>,
}

impl ExpirerConfig {
    /// An object server works by these settings, and an export of containers follows them.
    pub(super) fn read(
        files: &ServerFiles,
        roots: &BTreeSet<PathBuf>,
        warnings: &mut BTreeSet<String>,
    ) -> Result<Self, ConfigError> {
        let named: Vec<_> = files.all().collect();
        match files.tier {
            Tier::Account => Ok(Self::default()),
            Tier::Object => Self::combine(&named, roots, warnings),
            // A container server reaps nothing, so a neighbour's fault must not stop it.
            Tier::Container => Self::combine(&named, roots, warnings).or_else(|error| {
                warnings.insert(format!("{error} (an export would not follow the expirer)"));
                Ok(Self::default())
            }),
        }
    }

    fn combine(
        named: &[&ConfFile],
        roots: &BTreeSet<PathBuf>,
        warnings: &mut BTreeSet<String>,
    ) -> Result<Self, ConfigError> {
        let found = UnnamedFiles::search(roots, named)?;
        let (objects, containers): (Vec<&ConfFile>, Vec<&ConfFile>) =
            named.iter().partition(|file| file.tier == Tier::Object);
        let of_servers = || objects.iter().map(|file| &file.source).chain(&found.of_servers);
        let (preferred, others): (Vec<_>, Vec<_>) =
            of_servers().partition(|source| source.has_section(SECTION));
        let mut delays = longest_delays(others.into_iter().chain(&found.standalone))?;
        delays.override_with(longest_delays(preferred.into_iter())?);

        // The object server must agree with the proxy on where entries go, so it decides.
        let places: Vec<_> = (objects.iter().map(|file| file.app()))
            .chain(of_servers().chain(&found.standalone).map(section))
            .chain(containers.iter().map(|file| file.app()))
            .collect();
        let queue = layout(&places.iter().cloned().collect())?;
        let mut queues_to_work_off = vec![queue.clone()];
        for options in places.iter().chain(iter::once(&Options::default())) {
            let other = layout(options)?;
            if queues_to_work_off.iter().all(|known| known.name() != other.name()) {
                queues_to_work_off.push(other);
            }
        }

        let sources = || found.of_servers.iter().chain(&found.standalone);
        warnings.extend(sources().flat_map(Source::warnings));
        let found_files = sources().map(|source| source.path.clone()).collect();
        Ok(Self { delays, queue, queues_to_work_off, found_files })
    }
}

/// For a command that is given a cluster's directory, and no server's file.
pub fn expirer_queue_in(swift_dir: &Path) -> Result<QueueLayout, ConfigError> {
    let found = UnnamedFiles::search(&BTreeSet::from([swift_dir.to_owned()]), &[])?;
    layout(&found.of_servers.iter().chain(&found.standalone).map(section).collect())
}

impl UnnamedFiles {
    fn search(roots: &BTreeSet<PathBuf>, named: &[&ConfFile]) -> Result<Self, ConfigError> {
        let named: BTreeSet<_> = named.iter().map(|file| canonical(file.path())).collect();
        let read = |server| -> Result<Vec<Source>, ConfigError> {
            let mut sources = Vec::new();
            for path in search::find(roots, server).difference(&named) {
                if mentions_our_options(path)? {
                    sources.push(Source::read(path)?);
                }
            }
            Ok(sources)
        };
        Ok(Self { of_servers: read("object-server")?, standalone: read(SECTION)? })
    }
}

/// A file that doesn't is not parsed, so that a fault in it can't stop the node.
fn mentions_our_options(path: &Path) -> Result<bool, ConfigError> {
    const ADVICE: &str = "it may hold the expirer's delays, so make it readable or move it away";
    for part in source::parts(path)? {
        let text = String::from_utf8_lossy(&read_conf_file(&part, ADVICE)?).to_ascii_lowercase();
        // In UTF-16 every other byte is zero.
        let text = text.replace('\0', "");
        let lines = || text.split(['\n', '\r']).map(str::trim_start);
        let sets =
            |option| lines().any(|line| !line.starts_with(['#', ';']) && line.contains(option));
        if [Delays::OPTION_PREFIX, ACCOUNT_OPTION, DIVISOR_OPTION].into_iter().any(sets) {
            return Ok(true);
        }
    }
    Ok(false)
}

fn section(source: &Source) -> Options<'_> {
    Options::daemon(source, SECTION)
}

/// Where files of one rank disagree, the object is kept for longer.
fn longest_delays<'a>(sources: impl Iterator<Item = &'a Source>) -> Result<Delays, ConfigError> {
    let mut longest = Delays::default();
    for source in sources {
        let mut delays = Delays::default();
        for setting in section(source).settings_under(Delays::OPTION_PREFIX)? {
            let scope = &setting.key[Delays::OPTION_PREFIX.len()..];
            if !delays.insert(scope, Duration::from_setting(&setting)?) {
                return Err(setting.error(
                    "write it as delay_reaping_<account> or delay_reaping_<account>/<container>",
                ));
            }
        }
        longest.lengthen_to(delays);
    }
    Ok(longest)
}

fn layout(options: &Options<'_>) -> Result<QueueLayout, ConfigError> {
    let mut layout = QueueLayout::default();
    if let Some(setting) = options.setting(ACCOUNT_OPTION)? {
        let invalid = || setting.invalid("an account's name, without its prefix or a slash");
        layout = layout.with_name(&setting.value).ok_or_else(invalid)?;
    }
    if let Some(setting) = options.setting(DIVISOR_OPTION)? {
        layout = with_divisor(layout, &setting)?;
    }
    Ok(layout)
}

fn with_divisor(layout: QueueLayout, setting: &Setting) -> Result<QueueLayout, ConfigError> {
    const EXPECTED: &str = "a whole number of seconds above 100, as on the proxies";
    layout.with_divisor(setting.parse(EXPECTED)?).ok_or_else(|| setting.invalid(EXPECTED))
}
