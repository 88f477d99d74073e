//! The digests by which replicas find out which parts of a partition differ.

use std::collections::BTreeMap;

use md5::{Digest as _, Md5};
use spinetail_protocol::pickle::Value;
use spinetail_protocol::{Digest, Suffix, Timestamp};

use super::resolve::{FragmentSelector, Resolution};
use super::version::{Kind, Scheme, Version};

/// One digest under `None` for what all nodes should share, and one for each fragment index held.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SuffixHash(pub BTreeMap<Option<u8>, Digest>);

/// A partition's suffixes that hold anything.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SuffixHashes(pub BTreeMap<Suffix, SuffixHash>);

impl SuffixHash {
    /// `objects` are in the order of their hashes, with garbage removed. `None` if there are none.
    pub(crate) fn of<'a>(
        scheme: Scheme,
        objects: impl IntoIterator<Item = &'a [Version]>,
    ) -> Option<Self> {
        let mut objects = objects.into_iter().filter(|versions| !versions.is_empty()).peekable();
        objects.peek()?;
        let mut digests =
            BTreeMap::from_iter((scheme == Scheme::Replicated).then(|| (None, Md5::new())));
        for versions in objects {
            feed(&Resolution::of(versions, &FragmentSelector::default()), |key, timestamp, tag| {
                let digest = digests.entry(key).or_default();
                digest.update(timestamp.text().as_bytes());
                digest.update(tag);
            });
        }
        Some(Self(
            digests
                .into_iter()
                .map(|(key, digest)| (key, Digest(digest.finalize().into())))
                .collect(),
        ))
    }

    /// Whether `scheme` has each of its fragment indexes.
    pub(crate) fn fits(&self, scheme: Scheme) -> bool {
        let exists = |&index| matches!(scheme, Scheme::Coded { fragments } if index < fragments);
        self.0.keys().flatten().all(exists)
    }

    pub(crate) fn to_pickle(&self, scheme: Scheme) -> Value {
        let hex = |digest: &Digest| Value::from(digest.hex().as_str());
        let key = |index: Option<u8>| index.map_or(Value::None, |index| Value::Int(index.into()));
        match scheme {
            Scheme::Replicated => self.0.get(&None).map_or(Value::None, hex),
            Scheme::Coded { .. } => Value::Dict(
                self.0.iter().map(|(&index, digest)| (key(index), hex(digest))).collect(),
            ),
        }
    }

    /// `None` for anything but a hash, such as the `None` of a suffix that awaits hashing.
    pub fn from_pickle(value: &Value) -> Option<Self> {
        let digest = |value: &Value| Digest::from_hex(value.as_bytes()?);
        let Some(entries) = value.as_dict() else {
            return Some(Self([(None, digest(value)?)].into()));
        };
        let entry = |(key, value): &(Value, Value)| match key {
            Value::None => Some((None, digest(value)?)),
            Value::Int(index) => Some((Some(u8::try_from(*index).ok()?), digest(value)?)),
            _ => None,
        };
        entries.iter().map(entry).collect::<Option<_>>().map(Self)
    }
}

/// What Swift feeds its digests for one object, in its order.
fn feed(object: &Resolution, mut digest: impl FnMut(Option<u8>, Timestamp, &str)) {
    object.meta.iter().for_each(|meta| digest(None, meta.timestamp, ".meta"));
    object.tombstone.iter().for_each(|tombstone| digest(None, tombstone.timestamp, ".ts"));
    object
        .fragments
        .iter()
        .for_each(|fragment| digest(fragment.fragment_index(), fragment.timestamp, ""));
    if let Some(data) = object.data {
        digest(None, data.timestamp, if data.kind == Kind::Data { ".data" } else { ".durable" });
    }
    if let Some(timestamp) = object.content_type.and_then(Version::content_type_timestamp) {
        digest(None, timestamp, "_ctype");
    }
}

impl SuffixHashes {
    /// The body of a reply to REPLICATE.
    pub fn to_pickle(&self, scheme: Scheme) -> Value {
        let entry = |(suffix, hash): (&Suffix, &SuffixHash)| {
            (Value::Text(suffix.to_string()), hash.to_pickle(scheme))
        };
        Value::Dict(self.0.iter().map(entry).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::object::resolve::tests::versions;

    fn hash(scheme: Scheme, objects: &[&str]) -> Option<Vec<(Option<u8>, Digest)>> {
        let objects: Vec<_> = objects.iter().map(|names| versions(names)).collect();
        let hash = SuffixHash::of(scheme, objects.iter().map(Vec::as_slice))?;
        assert_eq!(SuffixHash::from_pickle(&hash.to_pickle(scheme)).as_ref(), Some(&hash));
        Some(hash.0.into_iter().collect())
    }

    #[test]
    fn replicas_hash_their_timestamps_with_tags() {
        let fed =
            "0000000003.00000.meta0000000001.00000.data0000000002.00000_ctype0000000004.00000.ts";
        let objects = ["1.data 3-186a0.meta", "4.ts 5.meta"];
        assert_eq!(hash(Scheme::Replicated, &objects), Some(vec![(None, Digest::of(fed))]));
        assert_eq!(hash(Scheme::Replicated, &["5.meta"]), Some(vec![(None, Digest::of(""))]));
        assert_eq!(hash(Scheme::Replicated, &[""]), None);
    }

    #[test]
    fn each_fragment_index_has_a_digest_of_its_own() {
        let expected = vec![
            (None, Digest::of("0000000001.00000.durable")),
            (Some(0), Digest::of("0000000002.000000000000001.00000")),
            (Some(4), Digest::of("0000000001.00000")),
        ];
        assert_eq!(
            hash(Scheme::Coded { fragments: 6 }, &["1#0#d.data 1#4.data 2#0.data"]),
            Some(expected)
        );
    }
}
