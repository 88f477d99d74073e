//! Which rows a replica sends, and when. Each row goes through up to three stages:
//!
//! 1. `Own`: the replica sends only its share of the new rows. The other primaries send theirs.
//! 2. `Recheck`: a pass later it checks every row, and usually finds that the owner has delivered
//!    it.
//! 3. `Retry`: a row that fails the recheck is recorded. It is tried in every pass, until it
//!    arrives or a newer row replaces it.

use std::ops::Range;

use spinetail_index::{Address, SyncProgress};
use spinetail_protocol::NameHash;
use spinetail_ring::{Ring, RingDevice};

/// Beyond this many, the nearest two are joined, and the rows between them are checked again.
const MAX_FAILED_SPANS: usize = 256;

/// One primary's part of a container's names.
#[derive(Clone, Copy)]
pub(super) struct Share {
    position: usize,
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
        Some(Self {
            primaries: primaries.len(),
            position: primaries.into_iter().position(is_this)?,
        })
    }

    /// By Swift's rule, so that stock replicas take the other parts.
    pub(super) fn has(self, hash: &NameHash) -> bool {
        let [a, b, c, d, ..] = *hash.bytes();
        u32::from_be_bytes([a, b, c, d]) as usize % self.primaries == self.position
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    Own,
    Recheck,
    Retry,
}

/// A part of the feed to work through in one stage: the sequence numbers after `after`, up to and
/// including `until`.
#[derive(Clone, Copy, Debug)]
pub(super) struct FeedRange {
    pub stage: Stage,
    pub after: u64,
    pub until: u64,
}

impl FeedRange {
    /// The ranges of one pass over a container. Retries come last, so that rows which always fail
    /// delay no others. They resume where they stopped, so that every failed row is reached in
    /// time.
    pub(super) fn all(progress: &SyncProgress, last_sequence: u64) -> [Self; 4] {
        let &SyncProgress { shared, covered, retried, .. } = progress;
        [
            (Stage::Recheck, covered, shared),
            (Stage::Own, shared, last_sequence),
            (Stage::Retry, retried, covered),
            (Stage::Retry, 0, retried),
        ]
        .map(|(stage, after, until)| Self { stage, after, until })
    }

    /// The sequence number after which to read on. `None` if the range is finished.
    pub(super) fn next(&self, progress: &SyncProgress) -> Option<u64> {
        let mut after = self.after;
        if self.stage == Stage::Retry {
            let span = progress.failed.iter().find(|span| span.end > after + 1)?;
            after = after.max(span.start.saturating_sub(1));
        }
        (after < self.until).then_some(after)
    }

    /// Records that the rows up to `reached` were tried, and that those in `failures` failed.
    pub(super) fn advance(&mut self, progress: &mut SyncProgress, reached: u64, failures: &[u64]) {
        let tried = std::mem::replace(&mut self.after, reached) + 1..reached + 1;
        match self.stage {
            // Failures are not recorded, since the recheck tries these rows again.
            Stage::Own => return progress.shared = reached,
            Stage::Recheck => progress.covered = reached,
            Stage::Retry => progress.retried = reached,
        }
        let untried = progress.failed.iter().flat_map(|span| {
            [span.start..span.end.min(tried.start), span.start.max(tried.end)..span.end]
        });
        let spans = untried.chain(failures.iter().map(|&sequence| sequence..sequence + 1));
        progress.failed = bounded(spans.filter(|span| !span.is_empty()).collect());
    }
}

pub(super) fn has_failed(progress: &SyncProgress, sequence: u64) -> bool {
    progress.failed.iter().any(|span| span.contains(&sequence))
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

    /// Simulates a pass over a feed with a row at every third sequence number up to `last`. It
    /// stops after `budget` rows, and returns those that it tried. No row is in the replica's
    /// share.
    fn pass(
        progress: &mut SyncProgress,
        last: u64,
        mut budget: usize,
        fails: impl Fn(u64) -> bool,
    ) -> Vec<u64> {
        let mut tried = Vec::new();
        for mut range in FeedRange::all(progress, last) {
            while let Some(after) = range.next(progress).filter(|_| budget > 0) {
                let mut page = Vec::from_iter((after + 1..=range.until).filter(|at| at % 3 == 0));
                page.truncate(budget.min(100));
                let reached = page.last().copied().unwrap_or(range.until);
                page.retain(|&sequence| match range.stage {
                    Stage::Own => false,
                    Stage::Recheck => true,
                    Stage::Retry => has_failed(progress, sequence),
                });
                budget -= page.len();
                tried.extend(&page);
                page.retain(|&sequence| fails(sequence));
                range.advance(progress, reached, &page);
            }
        }
        tried
    }

    #[test]
    fn rows_are_rechecked_a_pass_later_and_only_failures_come_again() {
        let progress = &mut SyncProgress::default();
        let mut pass = |fails: fn(u64) -> bool| pass(progress, 12, usize::MAX, fails);
        assert_eq!(pass(|_| true), [0; 0]);
        assert_eq!(pass(|sequence| sequence % 2 == 0), [3, 6, 9, 12]);
        assert_eq!(pass(|sequence| sequence == 6), [6, 12]);
        assert_eq!(pass(|_| false), [6]);
        assert_eq!(pass(|_| false), [0; 0]);
    }

    #[test]
    fn however_many_rows_fail_none_is_forgotten_or_starved() {
        let progress = &mut SyncProgress::default();
        let fails = |sequence| sequence % 2 == 0;
        for _ in 0..2 {
            pass(progress, 6000, usize::MAX, fails);
        }
        let mut retried = BTreeSet::new();
        for _ in 0..20 {
            assert!(progress.failed.len() <= MAX_FAILED_SPANS);
            retried.extend(pass(progress, 6000, 130, fails));
        }
        assert!((6..=6000).step_by(6).all(|sequence| retried.contains(&sequence)));
        pass(progress, 6000, usize::MAX, |_| false);
        assert_eq!(progress.failed, []);
    }
}
