//! Which of an object's versions are offered to a peer, and which may go once it has them.

use spinetail_protocol::Timestamp;
use spinetail_protocol::ssync::{Offer, Stamps};
use spinetail_store::{
    FragmentSelector, Kind, ObjectVersions, Preference, Resolution, SuffixHash, Version,
};

/// What a device sends of a partition.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Cargo {
    /// Replicas and tombstones.
    Replicas,
    /// A primary's durable fragments of this index, and its tombstones.
    Own(u8),
    /// Fragments of an index that belongs elsewhere, durable or not.
    Misplaced(u8),
    /// Those on a handoff of a coded policy, which every primary should have.
    Tombstones,
}

/// One object of a cargo.
#[derive(Clone, Debug)]
pub(super) struct Item {
    pub offer: Offer,
    /// The replica, fragment or tombstone that is offered.
    pub version: Version,
    /// All that the device had of the object at the time.
    pub held: Vec<Version>,
}

/// Asks for one fragment, durable or not. If it is not there, another may be found in its place.
pub(super) fn fragment_wish(timestamp: Timestamp, index: u8) -> FragmentSelector {
    let exclude = (0..u8::MAX).filter(|&other| other != index).collect();
    FragmentSelector {
        index: Some(index),
        preferences: Some(vec![Preference { timestamp, exclude }]),
    }
}

impl Cargo {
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

    pub(super) fn item(self, holding: ObjectVersions) -> Option<Item> {
        let mut wish = FragmentSelector { index: self.index(), preferences: None };
        let mut resolution = Resolution::of(&holding.versions, &wish);
        if let (Self::Misplaced(index), None) = (self, resolution.data) {
            let mut fragments = resolution.fragments.iter();
            let waiting = fragments.find(|fragment| fragment.fragment_index() == Some(index))?;
            wish = fragment_wish(waiting.timestamp, index);
            resolution = Resolution::of(&holding.versions, &wish);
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
        let offer = Offer { hash: holding.hash, stamps, durable };
        Some(Item { offer, version, held: holding.versions })
    }
}

impl Item {
    /// The versions that a device can drop once the item's homes have confirmed it. A primary
    /// keeps the metadata for the fragment of its own that it has, or is going to get.
    pub(super) fn spent(&self, is_primary: bool) -> Vec<Version> {
        let is_last = self.other_content().next().is_none();
        if is_last && self.offer.durable && !is_primary {
            return self.held.clone();
        }
        self.held.iter().copied().filter(|&version| self.is_offered(version)).collect()
    }

    /// The replicas and fragments that stay when the item has gone.
    pub(super) fn other_content(&self) -> impl Iterator<Item = Version> {
        let others = self.held.iter().copied().filter(|&version| !self.is_offered(version));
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

    fn item(cargo: Cargo, names: &str) -> Option<Item> {
        cargo.item(ObjectVersions { hash: NameHash(Digest::of("")), versions: versions(names) })
    }

    #[test]
    fn each_cargo_offers_its_own_part() {
        for (cargo, names, offered) in [
            (Cargo::Replicas, "1.data 2+0.meta 3.meta", Some(([1, 3, 2], true))),
            (Cargo::Replicas, "1.ts 2.meta", Some(([1; 3], true))),
            (Cargo::Replicas, "2.meta", None),
            (Cargo::Own(0), "1#0#d.data 2#0.data", Some(([1; 3], true))),
            (Cargo::Own(0), "1.ts 2#0.data", Some(([1; 3], true))),
            (Cargo::Own(0), "1#1#d.data", None),
            (Cargo::Misplaced(1), "1#0#d.data 1#1.data", Some(([1; 3], true))),
            (Cargo::Misplaced(1), "1#0#d.data 2#1.data 3#0.data", Some(([2; 3], false))),
            (Cargo::Misplaced(1), "1.ts", None),
            (Cargo::Tombstones, "1#1#d.data", None),
        ] {
            let found = item(cargo, names).map(|Item { offer, .. }| {
                let Stamps { data, meta, content_type } = offer.stamps;
                ([data, meta, content_type].map(|stamp| stamp.secs()), offer.durable)
            });
            assert_eq!(found, offered, "{cargo:?} {names}");
        }
    }

    #[test]
    fn only_what_was_confirmed_is_spent() {
        for (cargo, names, is_primary, spent) in [
            (Cargo::Replicas, "1.data 2.meta", false, "1.data 2.meta"),
            (Cargo::Misplaced(1), "1#1.data 1.durable 2.meta", false, "1#1.data 1.durable 2.meta"),
            (Cargo::Misplaced(1), "1#1#d.data 2.meta", true, "1#1#d.data"),
            (Cargo::Misplaced(1), "1#1#d.data 2#1.data 3.meta", false, "1#1#d.data"),
            (Cargo::Misplaced(1), "1.ts 2#1.data 3.meta", false, "2#1.data"),
            (Cargo::Tombstones, "1.ts 2#1.data", false, "1.ts"),
        ] {
            assert_eq!(item(cargo, names).unwrap().spent(is_primary), versions(spent), "{names}");
        }
    }

    #[test]
    fn a_fragment_that_leaves_passes_its_durability_on() {
        let leaving = item(Cargo::Misplaced(1), "1#0.data 1#1#d.data 2#3.data").unwrap();
        assert_eq!(leaving.dependents().collect::<Vec<_>>(), [0]);
    }
}
