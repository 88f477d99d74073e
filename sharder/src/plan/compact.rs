//! Which small shards to join to their neighbours.

use spinetail_protocol::Timestamp;
use spinetail_protocol::shard::{ShardRange, ShardState};

use super::{Sizes, later_than};

/// Shards that are to give their rows to the range after them, or to the root.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Compaction {
    pub donors: Vec<ShardRange>,
    pub acceptor: ShardRange,
}

impl Compaction {
    /// The ranges that start it, once the root has merged them all together.
    pub fn begin(self, now: Timestamp) -> Vec<ShardRange> {
        let Self { mut donors, mut acceptor } = self;
        for donor in &mut donors {
            let epoch = later_than(donor.state_timestamp, now);
            donor.set_state(ShardState::Shrinking, Some(epoch));
            donor.epoch = Some(epoch);
            if !acceptor.bounds.includes(&donor.bounds) {
                acceptor.bounds.lower = donor.bounds.lower.clone().min(acceptor.bounds.lower);
                if donor.bounds.end() > acceptor.bounds.end() {
                    acceptor.bounds.upper = donor.bounds.upper.clone();
                }
                // Only a newer timestamp changes a range's bounds.
                acceptor.timestamp = later_than(acceptor.timestamp, now);
            }
        }
        if acceptor.state != ShardState::Active {
            acceptor.set_state(ShardState::Active, Some(later_than(acceptor.state_timestamp, now)));
        }
        donors.push(acceptor);
        donors
    }
}

/// What may begin now among the `shards` of a root whose own range is `own`.
///
/// Only a last shard is given to the root. Of several, one would finish first, and leave a gap in
/// the root's listing.
pub fn compactions(own: &ShardRange, shards: &[ShardRange], sizes: &Sizes) -> Vec<Compaction> {
    let shards: Vec<_> = shards.iter().filter(|it| !it.is_deleted && it.name != own.name).collect();
    let busy: Vec<_> = shards.iter().filter(|it| it.state != ShardState::Active).collect();
    let is_joining = |range: &ShardRange| {
        let mut donors = busy.iter().filter(|it| it.state == ShardState::Shrinking);
        donors.any(|donor| donor.bounds.overlaps(&range.bounds))
    };
    let is_idle = |range: &ShardRange| !busy.iter().any(|it| it.bounds.overlaps(&range.bounds));
    let is_small = |range: &ShardRange| {
        range.row_count() < sizes.shrink_threshold && range.row_count() <= sizes.expansion_limit
    };
    let expanding = shards.iter().filter(|it| it.state == ShardState::Active && is_joining(it));
    let room = sizes.max_expanding.unwrap_or(usize::MAX).saturating_sub(expanding.count());
    let mut found = Vec::new();
    if let [last] = shards[..]
        && is_idle(last)
        && is_small(last)
        && last.bounds == own.bounds
    {
        found.push(Compaction { donors: vec![last.clone()], acceptor: own.clone() });
    }
    let mut rest = shards.iter().copied().filter(|it| is_idle(it)).peekable();
    while let Some(mut acceptor) = rest.next() {
        let mut donors = Vec::new();
        let mut rows = acceptor.row_count();
        while is_small(acceptor)
            && donors.len() < sizes.max_shrinking.unwrap_or(usize::MAX)
            && let Some(next) = rest.next_if(|next| {
                let is_neighbour =
                    !next.bounds.lower.is_empty() && next.bounds.lower == acceptor.bounds.upper;
                is_neighbour && rows.saturating_add(next.row_count()) <= sizes.expansion_limit
            })
        {
            rows += next.row_count();
            donors.push(std::mem::replace(&mut acceptor, next).clone());
        }
        if !donors.is_empty() {
            found.push(Compaction { donors, acceptor: acceptor.clone() });
        }
    }
    found.truncate(room);
    found
}

#[cfg(test)]
mod tests {
    use ShardState::{Active, Sharded, Sharding, Shrinking};

    use super::super::examples::{at, root, shard, spans};
    use super::*;

    fn sized(span: &str, object_count: u64) -> ShardRange {
        ShardRange { object_count, ..shard(span, Active) }
    }

    fn planned(shards: &[ShardRange], sizes: Sizes) -> Vec<String> {
        let describe = |it: Compaction| spans(it.donors.iter().chain([&it.acceptor]));
        compactions(&root(Sharded), shards, &sizes).into_iter().map(describe).collect()
    }

    #[test]
    fn small_shards_join_the_next_within_the_limits() {
        let sizes = Sizes::for_threshold(100);
        let shards =
            [sized("-b", 9), sized("b-d", 9), sized("d-g", 9), sized("g-m", 60), sized("m-", 1)];
        assert_eq!(planned(&shards, sizes), ["-b b-d", "d-g g-m"]);
        assert_eq!(planned(&shards, Sizes { max_expanding: Some(1), ..sizes }), ["-b b-d"]);
        assert_eq!(planned(&shards, Sizes { max_shrinking: None, ..sizes }), ["-b b-d d-g"]);
        let emptied = ShardRange { tombstones: Some(10), ..sized("-m", 0) };
        assert_eq!(planned(&[emptied, sized("m-", 1)], sizes), [""; 0]);
    }

    #[test]
    fn nothing_joins_across_a_gap_or_a_range_that_is_changing() {
        let sizes = Sizes::for_threshold(100);
        for shards in [
            vec![sized("-d", 1), sized("g-", 1)],
            vec![sized("-d", 1), shard("d-g", Sharding), sized("g-", 1)],
            vec![shard("-d", Shrinking), sized("-g", 1), sized("g-", 1)],
            vec![shard("-", Shrinking)],
        ] {
            assert_eq!(planned(&shards, sizes), [""; 0], "{}", spans(&shards));
        }
    }

    #[test]
    fn what_begins_wins_over_what_the_root_has() {
        let begin = |shards: &[ShardRange]| {
            let mut planned = compactions(&root(Sharded), shards, &Sizes::for_threshold(100));
            planned.remove(0).begin(at(1))
        };
        let shards = [sized("-m", 1), sized("m-", 1)];
        let begun = begin(&shards);
        assert_eq!(shards[0].merged(&begun[0]).state, Shrinking);
        assert_eq!(spans([&shards[1].merged(&begun[1])]), "-");
        let last = begin(&begun[1..]);
        assert_eq!(root(Sharded).merged(&last[1]).state, Active);
    }
}
