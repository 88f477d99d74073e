//! Which of an object's versions are offered to a peer, and which may go once it has them.

use spinetail_protocol::Timestamp;
use spinetail_protocol::ssync::{Offer, Stamps};
use spinetail_store::{
    FragmentSelector, Kind, ObjectVersions, Preference, Resolution, SuffixHash, Version,
};

/// The part of a partition that a device sends to a peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum SyncSet {
    /// Replicas and tombstones.
    Replicas,
    /// A primary's durable fragments of this index, and its tombstones.
    Own(u8),
    /// Fragments of an index that belongs elsewhere, durable or not.
    Misplaced(u8),
    /// The tombstones on a handoff of a coded policy. Every primary should have them.
    Tombstones,
}

/// One object of a sync set.
#[derive(Clone, Debug)]
pub(super) struct SyncItem {
    pub offer: Offer,
    /// The replica, fragment or tombstone that is offered.
    pub version: Version,
    /// All that the device had of the object at the time.
    pub all_versions: Vec<Version>,
}

/// Selects one fragment, durable or not. If that is missing, the engine may return another.
pub(super) fn select_fragment(timestamp: Timestamp, index: u8) -> FragmentSelector {
    let exclude = (0..u8::MAX).filter(|&other| other != index).collect();
    FragmentSelector {
        index: Some(index),
        preferences: Some(vec![Preference { timestamp, exclude }]),
    }
}

impl SyncSet {
    pub(super) fn index(self) -> Option<u8> {
        if let Self::Own(index) | Self::Misplaced(index) = self { Some(index) } else { None }
    }

    /// Whether a peer that holds `their_index` may lack something under a suffix.
    pub(super) fn differs(
        self,
        ours: &SuffixHash,
        theirs: Option<&SuffixHash>,
        their_index: Option<u8>,
    ) -> bool {
        let theirs = |index| theirs.and_then(|hash| hash.0.get(&index));
        ours.0.get(&None) != theirs(None) || ours.0.get(&self.index()) != theirs(their_index)
    }

    pub(super) fn item(self, object: ObjectVersions) -> Option<SyncItem> {
        let mut selector = FragmentSelector { index: self.index(), preferences: None };
        let mut resolution = Resolution::of(&object.versions, &selector);
        if let (Self::Misplaced(index), None) = (self, resolution.data) {
            let mut fragments = resolution.fragments.iter();
            let not_durable =
                fragments.find(|fragment| fragment.fragment_index() == Some(index))?;
            selector = select_fragment(not_durable.timestamp, index);
            resolution = Resolution::of(&object.versions, &selector);
        }
        let version = match self {
            Self::Tombstones => resolution.tombstone?,
            _ => resolution.data.or(resolution.tombstone)?,
        };
        let mut stamps = Stamps::at(version.timestamp);
        stamps.meta = resolution.meta.unwrap_or(version).timestamp;
        if let Some(Kind::Meta { content_type: Some(typed) }) =
            resolution.content_type.map(|meta| meta.kind)
        {
            stamps.content_type = typed;
        }
        let durable = !version.kind.has_content() || resolution.durable == Some(version.timestamp);
        let offer = Offer { hash: object.hash, stamps, durable };
        Some(SyncItem { offer, version, all_versions: object.versions })
    }
}

impl SyncItem {
    /// The versions that the device can remove once the item's primaries have confirmed it. If the
    /// device is itself a primary, it keeps the metadata for its own fragment, which it has or will
    /// get.
    pub(super) fn removable(&self, is_primary: bool) -> Vec<Version> {
        let is_last = self.other_content().next().is_none();
        if is_last && self.offer.durable && !is_primary {
            return self.all_versions.clone();
        }
        self.all_versions.iter().copied().filter(|&version| self.is_offered(version)).collect()
    }

    /// The replicas and fragments that stay when the item has gone.
    pub(super) fn other_content(&self) -> impl Iterator<Item = Version> {
        let others = self.all_versions.iter().copied().filter(|&version| !self.is_offered(version));
        others.filter(|version| version.kind.has_content())
    }

    /// The indexes of the fragments that are durable only through the item.
    pub(super) fn dependents(&self) -> impl Iterator<Item = u8> {
        let siblings = self.other_content().filter(|it| it.timestamp == self.version.timestamp);
        siblings.filter_map(|sibling| match sibling.kind {
            Kind::Fragment { index, durable: false } if self.offer.durable => Some(index),
            _ => None,
        })
    }

    /// A fragment may be there twice, with and without the durable mark.
    fn is_offered(&self, version: Version) -> bool {
        let key = |it: Version| it.fragment_index().map(|index| (it.timestamp, index));
        version == self.version || (key(version).is_some() && key(version) == key(self.version))
    }
}

#[cfg(test)]
mod tests {
    use spinetail_protocol::{Digest, NameHash};
    use spinetail_store::Scheme;

    use super::*;

    fn versions(names: &str) -> Vec<Version> {
        let schemes = [Scheme::Coded { fragments: 6 }, Scheme::Replicated];
        let parse = |name| schemes.iter().find_map(|&it| Version::from_file_name(name, it));
        names.split_whitespace().map(|name| parse(name).unwrap()).collect()
    }

    fn item(sync_set: SyncSet, names: &str) -> Option<SyncItem> {
        sync_set.item(ObjectVersions { hash: NameHash(Digest::of("")), versions: versions(names) })
    }

    #[test]
    fn each_sync_set_offers_its_own_part() {
        for (sync_set, names, offered) in [
            (SyncSet::Replicas, "1.data 2+0.meta 3.meta", Some(([1, 3, 2], true))),
            (SyncSet::Replicas, "1.ts 2.meta", Some(([1; 3], true))),
            (SyncSet::Replicas, "2.meta", None),
            (SyncSet::Own(0), "1#0#d.data 2#0.data", Some(([1; 3], true))),
            (SyncSet::Own(0), "1.ts 2#0.data", Some(([1; 3], true))),
            (SyncSet::Own(0), "1#1#d.data", None),
            (SyncSet::Misplaced(1), "1#0#d.data 1#1.data", Some(([1; 3], true))),
            (SyncSet::Misplaced(1), "1#0#d.data 2#1.data 3#0.data", Some(([2; 3], false))),
            (SyncSet::Misplaced(1), "1.ts", None),
            (SyncSet::Tombstones, "1#1#d.data", None),
        ] {
            let found = item(sync_set, names).map(|SyncItem { offer, .. }| {
                let Stamps { data, meta, content_type } = offer.stamps;
                ([data, meta, content_type].map(|stamp| stamp.secs()), offer.durable)
            });
            assert_eq!(found, offered, "{sync_set:?} {names}");
        }
    }

    #[test]
    fn only_what_was_confirmed_is_removable() {
        for (sync_set, names, is_primary, removable) in [
            (SyncSet::Replicas, "1.data 2.meta", false, "1.data 2.meta"),
            (
                SyncSet::Misplaced(1),
                "1#1.data 1.durable 2.meta",
                false,
                "1#1.data 1.durable 2.meta",
            ),
            (SyncSet::Misplaced(1), "1#1#d.data 2.meta", true, "1#1#d.data"),
            (SyncSet::Misplaced(1), "1#1#d.data 2#1.data 3.meta", false, "1#1#d.data"),
            (SyncSet::Misplaced(1), "1.ts 2#1.data 3.meta", false, "2#1.data"),
            (SyncSet::Tombstones, "1.ts 2#1.data", false, "1.ts"),
        ] {
            assert_eq!(
                item(sync_set, names).unwrap().removable(is_primary),
                versions(removable),
                "{names}"
            );
        }
    }

    #[test]
    fn a_fragment_that_leaves_passes_its_durability_on() {
        let leaving = item(SyncSet::Misplaced(1), "1#0.data 1#1#d.data 2#3.data").unwrap();
        assert_eq!(leaving.dependents().collect::<Vec<_>>(), [0]);
    }
}
