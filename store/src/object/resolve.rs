//! Which of an object's versions a reader gets, and which can go. These are Swift's rules, so that
//! stock nodes and ours draw the same conclusion from the same history.

use std::time::Duration;

use smallvec::SmallVec;
use spinetail_protocol::Timestamp;

use super::version::{Kind, Version};

/// A timestamp whose fragments the proxy would like, and the indexes that it already has.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Preference {
    pub timestamp: Timestamp,
    pub exclude: Vec<u8>,
}

/// Which fragment a reader wants. The default is any durable one. Replicas ignore it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FragmentSelector {
    pub index: Option<u8>,
    /// Even an empty list admits fragments that are not durable.
    pub preferences: Option<Vec<Preference>>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Resolution {
    /// The replica or fragment to serve.
    pub data: Option<Version>,
    /// The newest metadata, and the version with the newest content type, where they apply to
    /// `data`.
    pub meta: Option<Version>,
    pub content_type: Option<Version>,
    /// Only where there is no `data`.
    pub tombstone: Option<Version>,
    /// The timestamp of the replica, or of the fragments that are durable.
    pub durable: Option<Timestamp>,
    /// Every fragment that is not obsolete: newest first, then by index.
    pub fragments: Vec<Version>,
    /// Superseded for every reader.
    pub(crate) obsolete: Vec<Version>,
    /// Versions that become garbage once `reclaim_age` has passed.
    reclaimable: Vec<Version>,
}

fn newest(versions: &[Version], wanted: impl Fn(Kind) -> bool) -> Option<Version> {
    versions.iter().copied().filter(|version| wanted(version.kind)).max()
}

fn is_meta(kind: Kind) -> bool {
    matches!(kind, Kind::Meta { .. })
}

impl Resolution {
    pub fn of(versions: &[Version], selector: &FragmentSelector) -> Self {
        let (live, obsolete) = split_obsolete(versions);
        let mut fragments: Vec<_> =
            live.iter().copied().filter(|version| version.fragment_index().is_some()).collect();
        fragments.sort_by_key(|fragment| (std::cmp::Reverse(fragment.timestamp), fragment.kind));
        let replica = newest(&live, |kind| kind == Kind::Data);
        let durable = newest(&live, makes_durable).map(|version| version.timestamp);
        let data = replica.or_else(|| choose_fragment(&fragments, durable, selector));
        let mut resolution = Self { data, durable, obsolete, ..Self::default() };
        match data {
            Some(data) => resolution.attach_metas(&live, data),
            None => resolution.tombstone = newest(&live, |kind| kind == Kind::Tombstone),
        }
        let is_reclaimable = |version: &Version| match version.kind {
            Kind::Tombstone => data.is_none(),
            Kind::Meta { .. } => durable.is_none(),
            Kind::Fragment { .. } => Some(version.timestamp) != durable,
            Kind::Data | Kind::DurableMark => false,
        };
        Self {
            reclaimable: live.into_iter().filter(is_reclaimable).collect(),
            fragments,
            ..resolution
        }
    }

    fn attach_metas(&mut self, live: &[Version], data: Version) {
        let is_durable = Some(data.timestamp) == self.durable;
        let metas = || {
            live.iter().copied().filter(|meta| {
                is_meta(meta.kind) && (is_durable || meta.timestamp > data.timestamp)
            })
        };
        self.meta = metas().max();
        self.content_type =
            metas().min().filter(|meta| meta.content_type_timestamp() > Some(data.timestamp));
    }

    /// Whether a fragment at `timestamp` needs no commit: it is durable already, or replaced.
    pub(crate) fn needs_no_commit(&self, timestamp: Timestamp) -> bool {
        self.durable.max(self.tombstone.map(|tombstone| tombstone.timestamp)) >= Some(timestamp)
    }

    /// The versions that may be removed now. A fragment that is not durable may be waiting for its
    /// commit, however old its timestamp, so it must also be past the commit window.
    pub(crate) fn garbage(
        &self,
        now: Timestamp,
        reclaim_age: Duration,
        is_past_commit_window: impl Fn(Version) -> bool,
    ) -> Vec<Version> {
        let aged = self.reclaimable.iter().copied().filter(|&version| {
            now.since(version.timestamp) > reclaim_age
                && (!version.kind.has_content() || is_past_commit_window(version))
        });
        self.obsolete.iter().copied().chain(aged).collect()
    }
}

/// Whether all of `versions` must be quarantined along with `damaged`. Swift always does so. We
/// quarantine damaged content alone if the object has other content or a tombstone.
pub(crate) fn makes_object_unusable(damaged: Version, versions: &[Version]) -> bool {
    let stands_alone = |other: &Version| {
        *other != damaged && (other.kind.has_content() || other.kind == Kind::Tombstone)
    };
    !(damaged.kind.has_content() && versions.iter().any(stands_alone))
}

/// Whether `newer` alone makes all of `versions` obsolete.
pub(crate) fn replaces_all(newer: Version, versions: &[Version]) -> bool {
    split_obsolete(&[versions, &[newer]].concat()).0[..] == [newer]
}

fn makes_durable(kind: Kind) -> bool {
    matches!(kind, Kind::Data | Kind::DurableMark | Kind::Fragment { durable: true, .. })
}

type Live = SmallVec<[Version; 2]>;

fn split_obsolete(versions: &[Version]) -> (Live, Vec<Version>) {
    let mut live = Live::from_slice(versions);
    let mut obsolete = Vec::new();
    let mut retire = |live: &mut Live, is_obsolete: &dyn Fn(Version) -> bool| {
        obsolete.extend(live.iter().copied().filter(|&version| is_obsolete(version)));
        live.retain(|version| !is_obsolete(*version));
    };
    // Deletion wins a tie.
    if let Some(tombstone) = newest(&live, |kind| kind == Kind::Tombstone) {
        retire(&mut live, &|version| {
            version != tombstone && version.timestamp <= tombstone.timestamp
        });
    }
    if let Some(latest) = newest(&live, is_meta) {
        let typed =
            live.iter().copied().max_by_key(|version| (version.content_type_timestamp(), *version));
        let typed =
            typed.filter(|typed| typed.content_type_timestamp() > latest.content_type_timestamp());
        retire(&mut live, &|version| {
            is_meta(version.kind) && version != latest && Some(version) != typed
        });
    }
    if let Some(durable) = newest(&live, makes_durable) {
        let has_data = live
            .iter()
            .any(|version| version.timestamp == durable.timestamp && version.kind.has_content());
        retire(&mut live, &|version| match durable.kind {
            Kind::Data => version != durable && version.timestamp <= durable.timestamp,
            _ => version.timestamp < durable.timestamp || (version == durable && !has_data),
        });
    }
    (live, obsolete)
}

fn choose_fragment(
    fragments: &[Version],
    durable: Option<Timestamp>,
    selector: &FragmentSelector,
) -> Option<Version> {
    let at = |timestamp| {
        fragments.iter().copied().filter(move |fragment| fragment.timestamp == timestamp)
    };
    let selected = |timestamp| {
        at(timestamp).rfind(|fragment| {
            selector.index.is_none() || fragment.fragment_index() == selector.index
        })
    };
    let Some(preferences) = &selector.preferences else { return selected(durable?) };
    let preferred = preferences.iter().find_map(|preference| {
        let is_excluded = |index| preference.exclude.contains(&index);
        at(preference.timestamp)
            .rfind(|fragment| !fragment.fragment_index().is_some_and(is_excluded))
    });
    let is_listed = |fragment: &Version| {
        preferences.iter().any(|preference| preference.timestamp == fragment.timestamp)
    };
    preferred
        .or_else(|| selected(fragments.iter().find(|fragment| !is_listed(fragment))?.timestamp))
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;
    use crate::object::version::Scheme;

    pub(crate) fn versions(names: &str) -> Vec<Version> {
        let parse = |name| {
            Version::from_file_name(name, Scheme::Replicated)
                .or(Version::from_file_name(name, Scheme::Coded { fragments: 9 }))
        };
        names.split_whitespace().map(|name| parse(name).unwrap()).collect()
    }

    #[track_caller]
    fn check(names: &str, selector: &FragmentSelector, served: &str, obsolete: &str) {
        let mut resolution = Resolution::of(&versions(names), selector);
        let chosen =
            [resolution.data, resolution.meta, resolution.content_type, resolution.tombstone];
        assert_eq!(chosen.into_iter().flatten().collect::<Vec<_>>(), versions(served));
        resolution.obsolete.sort();
        assert_eq!(resolution.obsolete, versions(obsolete));
    }

    #[test]
    fn the_newest_write_wins_and_deletion_wins_a_tie() {
        let any = &FragmentSelector::default();
        check("1.data 2.ts 3.data 3.meta", any, "3.data", "1.data 2.ts 3.meta");
        check("1.ts 2.data 2.ts 3.meta", any, "2.ts", "1.ts 2.data");
        check("3.meta", any, "", "");
    }

    #[test]
    fn an_older_post_stays_only_for_its_newer_content_type() {
        let any = &FragmentSelector::default();
        check("1.data 2+0.meta 3.meta 4.meta", any, "1.data 4.meta 2+0.meta", "3.meta");
        check("1.data 2+0.meta 4-186a0.meta", any, "1.data 4-186a0.meta 4-186a0.meta", "2+0.meta");
        check("1.data 4.meta 4-186a0.meta", any, "1.data 4-186a0.meta 4-186a0.meta", "4.meta");
        check("3.data 4-30d40.meta", any, "3.data 4-30d40.meta", "");
    }

    #[test]
    fn only_a_durable_fragment_supersedes_or_is_served_unasked() {
        let any = &FragmentSelector::default();
        check("1#0#d.data 2#0#d.data 2#4.data 3#0.data", any, "2#4.data", "1#0#d.data");
        check("1.ts 2#0.data", any, "1.ts", "");
        check("1.ts 2#0.data 2.durable", any, "2#0.data", "1.ts");
        check("2.durable 3#1.data", any, "", "2.durable");
        check("2#0#d.data", &FragmentSelector { index: Some(1), preferences: None }, "", "");
    }

    #[test]
    fn preferences_pick_an_unexcluded_fragment_or_the_newest_unlisted() {
        let prefer = |secs, exclude: &[u8]| {
            let preference =
                Preference { timestamp: Timestamp::from_secs(secs), exclude: exclude.into() };
            FragmentSelector { index: None, preferences: Some(vec![preference]) }
        };
        let names = "1#0#d.data 1#1.data 2.meta 3#2.data";
        check(names, &prefer(1, &[1]), "1#0#d.data 2.meta", "");
        check(names, &prefer(1, &[0, 1]), "3#2.data", "");
        check(names, &prefer(3, &[2]), "1#1.data 2.meta", "");
        check(names, &prefer(9, &[]), "3#2.data", "");
    }

    #[test]
    fn a_post_does_not_replace_what_a_concurrent_put_does() {
        let replaces = |newer, older| replaces_all(versions(newer)[0], &versions(older));
        assert!(replaces("3.data", "1.data 2.meta") && replaces("3.meta", "2.meta"));
        assert!(!replaces("3.meta", "1.data 2.meta") && !replaces("3#0.data", "1#0#d.data"));
    }

    #[test]
    fn old_versions_are_reclaimed_but_a_fragment_waits_for_its_commit() {
        let garbage = |names, now, settled| {
            let resolution = Resolution::of(&versions(names), &FragmentSelector::default());
            resolution.garbage(Timestamp::from_secs(now), Duration::from_secs(10), |_| settled)
        };
        assert_eq!(garbage("1.ts 2#0.data 3.meta", 11, true), []);
        assert_eq!(garbage("1.ts 2#0.data 3.meta", 99, false), versions("1.ts 3.meta"));
        assert_eq!(garbage("1#0#d.data 2#0.data 3.meta", 99, true), versions("2#0.data"));
    }
}
