//! `zone` and `peers`: this cluster's place among those that all take writes.

use std::path::PathBuf;

use spinetail_protocol::ini::Setting;

use super::options::{FromSetting, Options};
use super::{ConfigError, agreed, values};

const MAX_NAME_CHARS: usize = 64;

/// This cluster's name, and the others that it keeps in step with.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Zones {
    pub name: String,
    /// By name. Without any, the cluster has no zones.
    pub peers: Vec<Peer>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Peer {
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
