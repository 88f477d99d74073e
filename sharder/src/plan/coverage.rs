//! Whether ranges cover each name once.

use spinetail_protocol::shard::{Bounds, ShardRange, ShardState};

/// A donor overlaps its acceptor on purpose, and a range that has left holds no names.
fn holds_names(range: &ShardRange) -> bool {
    !range.is_deleted && (!range.state.is_leaving() || range.state == ShardState::Sharding)
}

/// The parts of `within` that no range holds.
pub fn gaps(ranges: &[ShardRange], within: &Bounds) -> Vec<Bounds> {
    within.gaps(ranges.iter().filter(|range| holds_names(range)).map(|range| &range.bounds))
}

/// Each range that overlaps one which starts no later, after that one. A shard that is being split
/// does not count as overlapping its children.
pub fn overlaps(ranges: &[ShardRange]) -> Vec<[&ShardRange; 2]> {
    let mut by_lower: Vec<_> = ranges.iter().filter(|range| holds_names(range)).collect();
    by_lower.sort_by_key(|range| &range.bounds.lower);
    let is_split_into = |parent: &ShardRange, child: &ShardRange| {
        parent.state == ShardState::Sharding && child.is_child_of(&parent.name)
    };
    let mut pairs = Vec::new();
    let mut open: Vec<&ShardRange> = Vec::new();
    for range in by_lower {
        open.retain(|earlier| earlier.bounds.overlaps(&range.bounds));
        let mut rivals = open.iter().copied();
        match rivals.find(|&other| !is_split_into(other, range) && !is_split_into(range, other)) {
            // Only the one that reaches further stays open, so the work is not quadratic.
            Some(rival) if range.bounds.end() <= rival.bounds.end() => pairs.push([rival, range]),
            Some(rival) => {
                pairs.push([rival, range]);
                open.retain(|other| other.name != rival.name);
                open.push(range);
            }
            None => open.push(range),
        }
    }
    pairs
}

#[cfg(test)]
mod tests {
    use ShardState::{Active, Cleaved, Sharding, Shrinking};

    use super::super::examples::{child, shard, spans};
    use super::*;

    #[test]
    fn donors_and_deleted_ranges_neither_fill_gaps_nor_overlap() {
        let deleted = ShardRange { is_deleted: true, ..shard("m-", Active) };
        let ranges = [shard("-g", Active), shard("d-m", Shrinking), shard("p-", Active), deleted];
        assert_eq!(gaps(&ranges, &Bounds::default()), [Bounds::new("g", "p")]);
        assert!(overlaps(&ranges).is_empty());
    }

    #[test]
    fn a_parent_may_overlap_its_children_only_while_it_is_split() {
        let found = |state| {
            let parent = shard("-m", state);
            let ranges = [child(&parent, "-g", Cleaved), child(&parent, "g-m", Cleaved), parent];
            overlaps(&ranges).len()
        };
        assert_eq!([found(Sharding), found(Active)], [0, 2]);
    }

    #[test]
    fn the_ranges_of_two_leaders_overlap() {
        let ranges = ["-g", "-m", "g-", "m-"].map(|span| shard(span, Active));
        let pairs: Vec<_> = overlaps(&ranges).into_iter().map(spans).collect();
        assert_eq!(pairs, ["-g -m", "-m g-", "g- m-"]);
    }
}
