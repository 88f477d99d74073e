//! Which containers to split, and into which ranges.

use spinetail_protocol::Timestamp;
use spinetail_protocol::shard::{Bounds, ShardRange, ShardState, shard_name, shards_account};

use super::{Sizes, later_than};

/// The end of a range that a scan has found. It begins where the one before it ends.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FoundRange {
    pub upper: String,
    pub objects: u64,
}

/// The cluster keeps its queues in hidden accounts, and reads only their own rows.
pub(crate) fn may_be_split(account: &str, auto_create_prefix: &str) -> bool {
    !account.starts_with(auto_create_prefix)
        || account.starts_with(&shards_account(auto_create_prefix, ""))
}

/// Starts a new epoch, in which every replica of the range's container cleaves.
pub fn enable(range: &mut ShardRange, now: Timestamp) {
    let epoch = later_than(range.state_timestamp, now);
    range.set_state(ShardState::Sharding, Some(epoch));
    range.epoch = Some(epoch);
}

/// Makes ranges of `found`, to follow the `existing` ones of the container whose range is `parent`.
pub fn name_ranges(
    shards_account: &str,
    root_container: &str,
    parent: &ShardRange,
    existing: &[ShardRange],
    found: Vec<FoundRange>,
    at: Timestamp,
) -> Vec<ShardRange> {
    let mut lower = existing.last().map_or(&parent.bounds.lower, |last| &last.bounds.upper).clone();
    let name_range = |(index, FoundRange { upper, objects })| {
        let name = shard_name(shards_account, root_container, parent.container(), at, index);
        let bounds = Bounds { lower: std::mem::replace(&mut lower, String::clone(&upper)), upper };
        ShardRange { object_count: objects, ..ShardRange::new(name, bounds, ShardState::Found, at) }
    };
    (existing.len()..).zip(found).map(name_range).collect()
}

/// A root's shards that have reached the threshold. One that a donor is joining waits for that.
pub(crate) fn oversized_shards(ranges: &[ShardRange], sizes: &Sizes) -> Vec<ShardRange> {
    let in_state = |state| ranges.iter().filter(move |it| !it.is_deleted && it.state == state);
    in_state(ShardState::Active)
        .filter(|range| range.object_count >= sizes.shard_container_threshold)
        .filter(|range| {
            !in_state(ShardState::Shrinking).any(|it| it.bounds.overlaps(&range.bounds))
        })
        .cloned()
        .collect()
}

#[cfg(test)]
mod tests {
    use ShardState::{Active, Created, Sharding, Shrinking};

    use super::super::examples::{at, child, shard, spans};
    use super::*;

    #[test]
    fn found_ranges_go_on_from_the_last_and_are_their_parents_children() {
        let parent = shard("d-t", Sharding);
        let found = |upper: &str| FoundRange { upper: upper.into(), objects: 5 };
        let name = |existing: &[ShardRange]| {
            name_ranges(".shards_a", "c", &parent, existing, vec![found("m"), found("t")], at(9))
        };
        assert_eq!(spans(&name(&[])), "d-m m-t");
        let later = name(&[child(&parent, "d-g", Created)]);
        assert_eq!(spans(&later), "g-m m-t");
        assert!(later.iter().all(|it| it.is_child_of(&parent.name) && it.check().is_ok()));
        assert!(later[1].name.ends_with("-2"));
    }

    #[test]
    fn queues_are_never_split() {
        let accounts = ["AUTH_a", ".shards_AUTH_a", ".zone_log", ".retired_containers"];
        assert_eq!(accounts.map(|account| may_be_split(account, ".")), [true, true, false, false]);
    }

    #[test]
    fn enabling_wins_even_with_a_slow_clock() {
        let stored = ShardRange { state_timestamp: at(9), ..shard("-", Active) };
        let mut enabled = stored.clone();
        enable(&mut enabled, at(5));
        assert_eq!(stored.merged(&enabled).state, Sharding);
    }

    #[test]
    fn an_acceptor_is_not_split_until_its_donor_has_gone() {
        let full = |span| ShardRange { object_count: 10, ..shard(span, Active) };
        let ranges = [shard("-d", Shrinking), full("-g"), shard("g-m", Active), full("m-")];
        assert_eq!(spans(&oversized_shards(&ranges, &Sizes::for_threshold(10))), "m-");
    }
}
