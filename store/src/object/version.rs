//! The versions that make up an object, and Swift's file names for them.

use std::fmt;

use spinetail_protocol::Timestamp;
use spinetail_ring::Policy;

/// How a policy spreads an object, as far as one device needs to know.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheme {
    Replicated,
    Coded { fragments: u8 },
}

impl Scheme {
    pub fn of(policy: &Policy) -> Self {
        policy
            .coding
            .as_ref()
            .map_or(Self::Replicated, |coding| Self::Coded { fragments: coding.unique_fragments() })
    }

    /// `None` unless `text` is an index that this scheme has.
    pub fn fragment_index(self, text: &str) -> Option<u8> {
        let Self::Coded { fragments } = self else { return None };
        text.trim().parse().ok().filter(|&index| index < fragments)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    /// A replica's bytes.
    Data,
    /// A fragment archive. It is durable once the proxy has seen enough of them written.
    Fragment {
        index: u8,
        durable: bool,
    },
    /// The `.durable` file that older Swift wrote beside fragments to make them durable.
    DurableMark,
    /// A POST's metadata, with the time of its content type if it has one.
    Meta {
        content_type: Option<Timestamp>,
    },
    Tombstone,
}

/// One write to an object. Displays as its file name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Version {
    pub timestamp: Timestamp,
    pub kind: Kind,
}

impl Kind {
    pub fn at(self, timestamp: Timestamp) -> Version {
        Version { timestamp, kind: self }
    }

    pub fn has_content(self) -> bool {
        matches!(self, Self::Data | Self::Fragment { .. })
    }
}

impl Version {
    /// `None` for a file that Swift would not have written under `scheme`, such as rsync's.
    pub fn from_file_name(name: &str, scheme: Scheme) -> Option<Self> {
        let (stem, extension) = name.rsplit_once('.')?;
        let (stamp, kind) = match (extension, scheme) {
            ("data", Scheme::Replicated) => (stem, Kind::Data),
            ("data", Scheme::Coded { .. }) => {
                let mut parts = stem.split('#');
                let stamp = parts.next()?;
                let index = scheme.fragment_index(parts.next()?)?;
                (stamp, Kind::Fragment { index, durable: parts.next() == Some("d") })
            }
            ("durable", Scheme::Coded { .. }) => (stem, Kind::DurableMark),
            ("ts", _) => (stem, Kind::Tombstone),
            ("meta", _) => {
                let (timestamp, content_type, _) = Timestamp::decode(stem).ok()?;
                return Some(Kind::Meta { content_type }.at(timestamp));
            }
            _ => return None,
        };
        Some(kind.at(stamp.parse().ok()?))
    }

    pub(crate) fn content_type_timestamp(self) -> Option<Timestamp> {
        if let Kind::Meta { content_type } = self.kind { content_type } else { None }
    }

    pub fn fragment_index(self) -> Option<u8> {
        if let Kind::Fragment { index, .. } = self.kind { Some(index) } else { None }
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let stamp = self.timestamp;
        match self.kind {
            Kind::Data => write!(f, "{stamp}.data"),
            Kind::Fragment { index, durable } => {
                write!(f, "{stamp}#{index}{}.data", if durable { "#d" } else { "" })
            }
            Kind::DurableMark => write!(f, "{stamp}.durable"),
            Kind::Meta { content_type: None } => write!(f, "{stamp}.meta"),
            Kind::Meta { content_type: Some(typed) } => {
                write!(f, "{}.meta", stamp.encode_with(&[typed]))
            }
            Kind::Tombstone => write!(f, "{stamp}.ts"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CODED: Scheme = Scheme::Coded { fragments: 6 };

    #[test]
    fn swifts_names_round_trip() {
        for (name, scheme) in [
            ("0000000001.00000_0000000000000002.data", Scheme::Replicated),
            ("0000000001.00000#5.data", CODED),
            ("0000000001.00000#0#d.data", CODED),
            ("0000000001.00000.durable", CODED),
            ("0000000002.00000-186a0.meta", CODED),
            ("0000000002.00000+0.meta", CODED),
            ("0000000002.00000.meta", CODED),
            ("0000000002.00000.ts", CODED),
        ] {
            assert_eq!(Version::from_file_name(name, scheme).unwrap().to_string(), name);
        }
    }

    #[test]
    fn other_file_names_are_not_versions() {
        for name in ["1.data", "1#6.data", ".0000000001.00000#1.data.Xa1b2c", "x.ts", "data"] {
            assert_eq!(Version::from_file_name(name, CODED), None, "{name}");
        }
        assert_eq!(Version::from_file_name("1#1.data", Scheme::Replicated), None);
    }
}
