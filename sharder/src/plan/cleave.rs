//! Where a container's rows go, and what its ranges are once they have gone.

use spinetail_protocol::Timestamp;
use spinetail_protocol::shard::{ShardRange, ShardState};

use super::later_than;

/// The ranges that take updates, in the order in which a row looks for its own. The root comes
/// last, since it only takes what no shard does.
pub(crate) fn destinations(ranges: &[ShardRange], root_name: &str) -> Vec<ShardRange> {
    let takes_rows = |range: &&ShardRange| match range.name == root_name {
        true => range.state == ShardState::Active,
        false => range.state.is_updating(),
    };
    let mut found: Vec<_> =
        ranges.iter().filter(|it| !it.is_deleted).filter(takes_rows).cloned().collect();
    found.sort_by_key(|range| range.name == root_name);
    found
}

/// A test for the children of a shard that is being split. Only that shard has all their rows, so
/// only it may move them on to another state.
pub(crate) fn is_grandchild_among(others: &[ShardRange]) -> impl Fn(&ShardRange) -> bool + use<> {
    let splitting = others.iter().filter(|it| !it.is_deleted && it.state == ShardState::Sharding);
    let parents: Vec<_> = splitting.map(|parent| parent.name.clone()).collect();
    move |range| parents.iter().any(|parent| range.is_child_of(parent))
}

/// What changes once every row is copied. Merged together, these count each object once.
pub(crate) fn final_ranges(
    own: &ShardRange,
    others: &[ShardRange],
    is_root: bool,
    now: Timestamp,
) -> Vec<ShardRange> {
    let mut own = own.clone();
    let mut changed = Vec::new();
    if own.state.is_shrinking() {
        own.set_state(ShardState::Shrunk, None);
    } else {
        own.set_state(ShardState::Sharded, None);
        let cleaved = others.iter().filter(|it| !it.is_deleted && it.state == ShardState::Cleaved);
        let is_grandchild = is_grandchild_among(others);
        changed.extend(cleaved.filter(|range| !is_grandchild(range)).cloned());
        changed.iter_mut().for_each(|range| range.set_state(ShardState::Active, None));
    }
    own.set_counts(0, 0, own.tombstones, later_than(own.meta_timestamp, now));
    if !is_root && !own.is_deleted {
        own.set_deleted(later_than(own.timestamp, now));
    }
    changed.push(own);
    changed
}

#[cfg(test)]
mod tests {
    use ShardState::{Active, Cleaved, Found, Sharded, Sharding, Shrinking, Shrunk};

    use super::super::examples::{at, child, root, shard, spans};
    use super::*;

    #[test]
    fn rows_go_to_the_root_only_when_it_takes_them_back() {
        let found = |state| {
            let shards = [shard("-d", Shrinking), shard("d-g", Found), shard("g-", Sharding)];
            spans(&destinations(&[&[root(state)], &shards[..]].concat(), "a/c"))
        };
        assert_eq!([found(Sharded), found(Sharding), found(Active)], ["g-", "g-", "g- -"]);
    }

    #[test]
    fn a_late_replica_of_the_root_does_not_activate_the_children_of_a_shard() {
        let parent = shard("-m", Sharding);
        let others = [child(&parent, "-g", Cleaved), parent, shard("m-", Cleaved)];
        assert_eq!(spans(&final_ranges(&root(Sharded), &others, true, at(1))), "m- -");
    }

    #[test]
    fn a_shard_that_has_finished_is_deleted_and_a_root_is_not() {
        let finish = |own: ShardRange, is_root| {
            let ranges = final_ranges(&own, &[child(&own, "-", Cleaved)], is_root, at(1));
            let last = own.merged(ranges.last().unwrap());
            (ranges[0].state, last.state, last.is_deleted)
        };
        assert_eq!(finish(root(Sharding), true), (Active, Sharded, false));
        assert_eq!(finish(shard("-", Sharding), false), (Active, Sharded, true));
        assert_eq!(finish(shard("-", Shrinking), false), (Shrunk, Shrunk, true));
    }
}
