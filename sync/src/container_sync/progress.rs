//! Which rows a replica sends, and when.
//!
//! It first sends only its *share* of the new rows. A pass later it *covers* all of them, which
//! finds most delivered by their owners. A row that fails then is noted, and *retried* in every
//! pass until it arrives or the feed replaces it.

use std::ops::Range;

use spinetail_index::{Address, SyncProgress};
use spinetail_protocol::NameHash;
use spinetail_ring::{Ring, RingDevice};

/// Beyond this many, the nearest two are joined, and the rows between them are checked again.
const MAX_FAILED_SPANS: usize = 256;

/// One primary's part of a container's names.
#[derive(Clone, Copy)]
pub(super) struct Share {
    place: usize,
    primaries: usize,
}

impl Share {
    /// `None` on a handoff.
    pub(super) fn of(
        ring: &Ring,
        address: Address,
        is_this: impl Fn(&RingDevice) -> bool,
    ) -> Option<Self> {
        let partition =
            Some(ring.partition(&address.hash)).filter(|&it| it == address.partition)?;
        let primaries = ring.primaries(partition);
        Some(Self { primaries: primaries.len(), place: primaries.into_iter().position(is_this)? })
    }

    /// By Swift's rule, so that stock replicas take the other parts.
    pub(super) fn has(self, hash: &NameHash) -> bool {
        let [a, b, c, d, ..] = *hash.bytes();
        u32::from_be_bytes([a, b, c, d]) as usize % self.primaries == self.place
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    Cover,
    Share,
    Retry,
}

/// What is left of a walk through the feed: the places after `after`, up to `until`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Leg {
    pub stage: Stage,
    pub after: u64,
    pub until: u64,
}

impl Leg {
    /// Those of one turn. Retries come last, so that rows which always fail delay no others, and
    /// go on from where they stopped, so that each has its turn.
    pub(super) fn all(progress: &SyncProgress, last_sequence: u64) -> [Self; 4] {
        let &SyncProgress { shared, covered, retried, .. } = progress;
        [
            (Stage::Cover, covered, shared),
            (Stage::Share, shared, last_sequence),
            (Stage::Retry, retried, covered),
            (Stage::Retry, 0, retried),
        ]
        .map(|(stage, after, until)| Self { stage, after, until })
    }

    /// The place after which to read on, unless the leg is over.
    pub(super) fn next(&self, progress: &SyncProgress) -> Option<u64> {
        let mut after = self.after;
        if self.stage == Stage::Retry {
            let span = progress.failed.iter().find(|span| span.end > after + 1)?;
            after = after.max(span.start.saturating_sub(1));
        }
        (after < self.until).then_some(after)
    }

    /// Notes that the leg's rows up to `reached` were tried, and those at `failures` in vain.
    pub(super) fn advance(&mut self, progress: &mut SyncProgress, reached: u64, failures: &[u64]) {
        let tried = std::mem::replace(&mut self.after, reached) + 1..reached + 1;
        match self.stage {
            // The cover will meet its failures again.
            Stage::Share => return progress.shared = reached,
            Stage::Cover => progress.covered = reached,
            Stage::Retry => progress.retried = reached,
        }
        let untried = progress.failed.iter().flat_map(|span| {
            [span.start..span.end.min(tried.start), span.start.max(tried.end)..span.end]
        });
        let spans = untried.chain(failures.iter().map(|&place| place..place + 1));
        progress.failed = bounded(spans.filter(|span| !span.is_empty()).collect());
    }
}

pub(super) fn has_failed(progress: &SyncProgress, place: u64) -> bool {
    progress.failed.iter().any(|span| span.contains(&place))
}

fn bounded(mut spans: Vec<Range<u64>>) -> Vec<Range<u64>> {
    spans.sort_by_key(|span| span.start);
    while spans.len() > MAX_FAILED_SPANS
        && let Some(at) = (1..spans.len()).min_by_key(|&at| spans[at].start - spans[at - 1].end)
    {
        spans[at - 1].end = spans.remove(at).end;
    }
    spans
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    /// A turn over rows at every third place up to `last`, that ends after `budget` of them.
    /// Returns the rows that it tried. None is in its share.
    fn turn(
        progress: &mut SyncProgress,
        last: u64,
        mut budget: usize,
        fails: impl Fn(u64) -> bool,
    ) -> Vec<u64> {
        let mut tried = Vec::new();
        for mut leg in Leg::all(progress, last) {
            while let Some(after) = leg.next(progress).filter(|_| budget > 0) {
                let mut page = Vec::from_iter((after + 1..=leg.until).filter(|at| at % 3 == 0));
                page.truncate(budget.min(100));
                let reached = page.last().copied().unwrap_or(leg.until);
                page.retain(|&place| match leg.stage {
                    Stage::Share => false,
                    Stage::Cover => true,
                    Stage::Retry => has_failed(progress, place),
                });
                budget -= page.len();
                tried.extend(&page);
                page.retain(|&place| fails(place));
                leg.advance(progress, reached, &page);
            }
        }
        tried
    }

    #[test]
    fn rows_are_covered_a_pass_later_and_only_failures_come_again() {
        let progress = &mut SyncProgress::default();
        let mut turn = |fails: fn(u64) -> bool| turn(progress, 12, usize::MAX, fails);
        assert_eq!(turn(|_| true), [0; 0]);
        assert_eq!(turn(|place| place % 2 == 0), [3, 6, 9, 12]);
        assert_eq!(turn(|place| place == 6), [6, 12]);
        assert_eq!(turn(|_| false), [6]);
        assert_eq!(turn(|_| false), [0; 0]);
    }

    #[test]
    fn however_many_rows_fail_none_is_forgotten_or_starved() {
        let progress = &mut SyncProgress::default();
        let fails = |place| place % 2 == 0;
        for _ in 0..2 {
            turn(progress, 6000, usize::MAX, fails);
        }
        let mut retried = BTreeSet::new();
        for _ in 0..20 {
            assert!(progress.failed.len() <= MAX_FAILED_SPANS);
            retried.extend(turn(progress, 6000, 130, fails));
        }
        assert!((6..=6000).step_by(6).all(|place| retried.contains(&place)));
        turn(progress, 6000, usize::MAX, |_| false);
        assert_eq!(progress.failed, []);
    }
}
