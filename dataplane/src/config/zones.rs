//! The options of the jobs that delete for good, and of the zones in which they do.

use std::path::PathBuf;
use std::time::Duration;

use spinetail_auditor::ReaperOptions;
use spinetail_client::Timeouts;
use spinetail_protocol::ini::Setting;

use super::file::ConfFile;
use super::listings::count;
use super::options::{FromSetting, Options};
use super::{ConfigError, agreed, values};

const MAX_NAME_CHARS: usize = 64;

/// This cluster's name, and the others that it keeps in step with.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Zones {
    pub name: String,
    /// By name. Without any, the cluster has no zones.
    pub peers: Vec<Peer>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Peer {
    pub name: String,
    /// Holds copies of its `swift.conf` and its rings.
    pub swift_dir: PathBuf,
}

#[derive(PartialEq)]
struct ZoneName(String);

/// It becomes part of containers' names and of metrics' labels.
fn is_zone_name(name: &str) -> bool {
    (1..=MAX_NAME_CHARS).contains(&name.len())
        && name.bytes().all(|it| it.is_ascii_alphanumeric() || b"-_.".contains(&it))
}

impl FromSetting for ZoneName {
    fn from_setting(setting: &Setting) -> Result<Self, ConfigError> {
        let name = Some(setting.value.trim()).filter(|name| is_zone_name(name));
        name.map(|name| Self(name.into()))
            .ok_or_else(|| setting.invalid("up to 64 letters, digits, dots, - and _"))
    }
}

impl FromSetting for Vec<Peer> {
    fn from_setting(setting: &Setting) -> Result<Self, ConfigError> {
        let peer = |item: &str| {
            let (name, dir) = item.split_once(':').map(|(name, dir)| (name.trim(), dir.trim()))?;
            (is_zone_name(name) && !dir.is_empty())
                .then(|| Peer { name: name.into(), swift_dir: dir.into() })
        };
        let peers: Option<Self> = setting.list().map(peer).collect();
        let mut peers = peers.ok_or_else(|| {
            setting.invalid("a list such as west:/etc/swift/west, north:/etc/swift/north")
        })?;
        peers.sort();
        match peers.windows(2).find(|pair| pair[0].name == pair[1].name) {
            Some(pair) => {
                Err(setting
                    .error(format_args!("{} is there twice; name each zone once", pair[0].name)))
            }
            None => Ok(peers),
        }
    }
}

impl Zones {
    pub(super) fn read<'a>(
        sections: impl Iterator<Item = Options<'a>> + Clone,
    ) -> Result<Self, ConfigError> {
        let name = agreed::<Option<ZoneName>>(sections.clone(), "zone")?
            .flatten()
            .map(|name| name.0)
            .unwrap_or_default();
        let peers: Vec<Peer> = agreed(sections.clone(), "peers")?.unwrap_or_default();
        let problem = if name.is_empty() && !peers.is_empty() {
            "this cluster needs a name too; set zone to what its peers call it"
        } else if peers.iter().any(|peer| peer.name == name) {
            "it names this zone itself; list only the others"
        } else {
            return Ok(Self { name, peers });
        };
        Err(values::<Vec<Peer>>(sections, "peers")?[0].1.error(problem))
    }
}

/// An account server uses the reaper's, a container server the collector's, and both those of zone sync.
#[derive(Clone, Debug)]
pub(crate) struct DeletionConfig {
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
    pub(super) fn read(file: &ConfFile, reclaim_age: Duration) -> Result<Self, ConfigError> {
        let [reaper, collector, sync] = ["reaper", "collector", "zones"]
            .map(|name| file.daemon(&format!("{}-{name}", file.tier.name())));
        let timeouts = |section: Options<'_>, connect| {
            Ok::<_, ConfigError>(Timeouts {
                connect: section.seconds("conn_timeout", connect)?,
                silence: section.seconds("node_timeout", 10.0)?,
            })
        };
        Ok(Self {
            reaper: ReaperOptions {
                delay: reaper.or("delay_reaping", None)?.unwrap_or_default(),
                warn_after: reaper
                    .or("reap_warn_after", None)?
                    .unwrap_or(Duration::from_secs(30 * 86_400)),
                concurrency: count(reaper, "concurrency", 25)?,
                reclaim_age,
            },
            reaper_interval: reaper.seconds("interval", 60.0)?,
            reaper_timeouts: timeouts(reaper, 0.5)?,
            collector_interval: collector.seconds("interval", 30.0)?,
            collector_timeouts: timeouts(collector, 0.5)?,
            sync_interval: sync.seconds("interval", 5.0)?,
            sync_concurrency: count(sync, "concurrency", 8)?,
            sync_timeouts: timeouts(sync, 5.0)?,
        })
    }
}
