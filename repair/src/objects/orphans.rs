//! Orphans: fragments whose object has been deleted. They remain on a device that missed the
//! deletion for longer than tombstones are kept. Nothing can be rebuilt from them, so they do not
//! fail a pass.

use std::collections::HashSet;
use std::time::Duration;

use spinetail_protocol::NameHash;

/// A pass remembers this many, so as to ask about each only once. Any more may be counted twice.
const MAX_REMEMBERED: usize = 1 << 16;

/// Swift's `request_node_count`: how many devices, primaries included, are asked for fragments.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RequestNodeCount {
    Devices(usize),
    TimesReplicas(usize),
}

impl RequestNodeCount {
    /// Every primary is asked, however low the count is.
    pub(super) fn handoffs(self, primaries: usize) -> usize {
        let devices = match self {
            Self::Devices(count) => count,
            Self::TimesReplicas(factor) => factor.saturating_mul(primaries),
        };
        devices.saturating_sub(primaries)
    }
}

/// The options of `[object-reconstructor]` that concern fragments with too few siblings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OrphanOptions {
    /// A fragment is quarantined if no more than this many are found. Zero is never.
    pub quarantine_threshold: usize,
    /// And only if it is older than this.
    pub quarantine_age: Duration,
    pub request_node_count: RequestNodeCount,
}

impl Default for OrphanOptions {
    fn default() -> Self {
        Self {
            quarantine_threshold: 0,
            quarantine_age: Duration::MAX,
            request_node_count: RequestNodeCount::TimesReplicas(2),
        }
    }
}

/// What the devices said to a search for fragments that found too few.
#[derive(Clone, Debug, Default)]
pub(super) struct SearchResult {
    /// The index of each fragment of the wanted version.
    pub indexes: Vec<u8>,
    pub has_other_version: bool,
    /// A device failed, or was not asked because it had failed before.
    pub is_incomplete: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum OrphanVerdict {
    /// Fragments may be out of reach, or a live object may have lost too many.
    Failure,
    Orphan,
    Quarantine,
    /// Not even our own fragment is there any more.
    Gone,
}

impl OrphanOptions {
    /// Judges our fragment of `own_index`, for which too few siblings were found.
    ///
    /// An orphan has outlived its tombstones, so it is older than `reclaim_age`. A policy works
    /// with as many devices down as it has parity fragments, so that many can miss a deletion.
    /// A younger fragment, or one with more siblings, belongs to an object that has lost data.
    pub(super) fn judge(
        &self,
        answers: &SearchResult,
        own_index: u8,
        age: Duration,
        reclaim_age: Duration,
        parity_count: usize,
    ) -> OrphanVerdict {
        let distinct = answers.indexes.iter().collect::<HashSet<_>>().len();
        if answers.is_incomplete {
            OrphanVerdict::Failure
        } else if !answers.indexes.contains(&own_index) {
            if distinct == 0 { OrphanVerdict::Gone } else { OrphanVerdict::Failure }
        } else if answers.indexes.len() <= self.quarantine_threshold
            && age > self.quarantine_age
            && !answers.has_other_version
        {
            OrphanVerdict::Quarantine
        } else if distinct <= parity_count && age > reclaim_age {
            OrphanVerdict::Orphan
        } else {
            OrphanVerdict::Failure
        }
    }
}

/// The orphans that one pass has met on one device.
#[derive(Default)]
pub(super) struct Orphans {
    remembered: HashSet<NameHash>,
    pub count: u64,
}

impl Orphans {
    pub(super) fn contains(&self, hash: NameHash) -> bool {
        self.remembered.contains(&hash)
    }

    /// Notes one that stays on the device.
    pub(super) fn insert(&mut self, hash: NameHash) {
        self.count += u64::from(self.remember(hash));
    }

    /// Returns whether it is new. The rebuilds for several peers may meet it at the same time.
    pub(super) fn remember(&mut self, hash: NameHash) -> bool {
        let is_new = !self.contains(hash);
        if self.remembered.len() < MAX_REMEMBERED {
            self.remembered.insert(hash);
        }
        is_new
    }
}

#[cfg(test)]
mod tests {
    use super::OrphanVerdict::{Failure, Gone, Orphan, Quarantine};
    use super::*;

    const QUARANTINE_AGE: Duration = Duration::from_secs(10);
    const RECLAIM_AGE: Duration = Duration::from_secs(20);

    fn found(indexes: &[u8]) -> SearchResult {
        SearchResult { indexes: indexes.into(), ..SearchResult::default() }
    }

    /// Judges fragment 0 of a policy with two parity fragments.
    fn judge(answers: &SearchResult, quarantine_threshold: usize, age_secs: u64) -> OrphanVerdict {
        let options = OrphanOptions {
            quarantine_threshold,
            quarantine_age: QUARANTINE_AGE,
            ..OrphanOptions::default()
        };
        options.judge(answers, 0, Duration::from_secs(age_secs), RECLAIM_AGE, 2)
    }

    #[test]
    fn only_an_old_fragment_that_every_device_leaves_alone_is_quarantined() {
        for (answers, quarantine_threshold, age_secs, verdict) in [
            (found(&[0]), 0, 21, Orphan),
            (found(&[0]), 1, 11, Quarantine),
            (found(&[0]), 1, 10, Failure),
            (found(&[0, 0]), 1, 21, Orphan),
            (found(&[0, 1]), 1, 21, Orphan),
            (found(&[0, 1, 2]), 2, 21, Failure),
            (found(&[0, 1, 2]), 3, 11, Quarantine),
            (found(&[1]), 1, 21, Failure),
            (found(&[]), 1, 11, Gone),
            (SearchResult { has_other_version: true, ..found(&[0]) }, 1, 21, Orphan),
            (SearchResult { is_incomplete: true, ..found(&[0]) }, 1, 21, Failure),
        ] {
            let observed = judge(&answers, quarantine_threshold, age_secs);
            assert_eq!(observed, verdict, "{answers:?} {quarantine_threshold} {age_secs}");
        }
    }

    #[test]
    fn a_fragment_that_has_not_outlived_its_tombstones_is_a_failure() {
        assert_eq!([0, 20, 21].map(|age| judge(&found(&[0]), 0, age)), [Failure, Failure, Orphan]);
        // `quarantine_age` counts only for a fragment that is quarantined.
        assert_eq!(judge(&found(&[0, 1]), 1, 11), Failure);
        assert_eq!(judge(&SearchResult { has_other_version: true, ..found(&[0]) }, 1, 11), Failure);
    }

    #[test]
    fn the_primaries_count_among_the_devices_that_are_asked() {
        use RequestNodeCount::{Devices, TimesReplicas};
        let counts = [Devices(1), Devices(8), TimesReplicas(1), TimesReplicas(3)];
        assert_eq!(counts.map(|count| count.handoffs(6)), [0, 2, 0, 12]);
    }
}
