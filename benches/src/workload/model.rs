//! What a name may hold, given which writes were acknowledged.

use std::ops::RangeInclusive;

/// One upload. Its bytes follow from this.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Version {
    pub seed: u64,
    pub length: usize,
    /// A Unix second.
    pub deadline: Option<u64>,
}

impl Version {
    pub(super) fn bytes(self) -> Vec<u8> {
        let mut bytes = vec![0; self.length];
        fastrand::Rng::with_seed(self.seed).fill(&mut bytes);
        bytes
    }

    fn is_live_at(self, second: u64) -> bool {
        self.deadline.is_none_or(|deadline| second < deadline)
    }
}

/// The last write that was acknowledged, and those that have failed since. `None` is a deletion.
#[derive(Clone, Debug)]
pub(super) struct History(Vec<Option<Version>>);

impl Default for History {
    fn default() -> Self {
        Self(vec![None])
    }
}

impl History {
    /// A write that failed may take effect all the same, now or later.
    pub(super) fn record(&mut self, write: Option<Version>, is_acknowledged: bool) {
        if is_acknowledged {
            self.0.clear();
        }
        self.0.push(write);
    }

    /// Whether a read in those seconds may give `found`.
    pub(super) fn allows(&self, found: Option<&[u8]>, seconds: RangeInclusive<u64>) -> bool {
        self.explains(found, seconds, |version, bytes| version.bytes() == bytes)
    }

    /// Whether a listing in those seconds may show that length.
    pub(super) fn allows_listed(&self, length: Option<u64>, seconds: RangeInclusive<u64>) -> bool {
        self.explains(length, seconds, |version, length| version.length as u64 == length)
    }

    fn explains<T: Copy>(
        &self,
        seen: Option<T>,
        seconds: RangeInclusive<u64>,
        matches: impl Fn(Version, T) -> bool,
    ) -> bool {
        self.0.iter().any(|&write| match (write, seen) {
            (Some(version), Some(seen)) => {
                version.is_live_at(*seconds.start()) && matches(version, seen)
            }
            (Some(version), None) => !version.is_live_at(*seconds.end()),
            (None, seen) => seen.is_none(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_failed_write_or_a_deadline_leaves_a_choice() {
        let [old, new] = [1, 2].map(|seed| Version { seed, length: 9, deadline: Some(10 * seed) });
        let allowed = |history: &History, second| {
            let reads = [Some(old.bytes()), Some(new.bytes()), None];
            reads.map(|found| history.allows(found.as_deref(), second..=second))
        };
        let mut history = History::default();
        history.record(Some(old), true);
        assert_eq!(allowed(&history, 9), [true, false, false]);
        history.record(Some(new), false);
        assert_eq!(
            [allowed(&history, 9), allowed(&history, 10)],
            [[true, true, false], [false, true, true]]
        );
        history.record(None, true);
        assert_eq!(allowed(&history, 9), [false, false, true]);
    }
}
