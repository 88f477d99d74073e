//! What a shard takes from its root's ranges, and what it has to tell its root.

use spinetail_protocol::shard::{ShardRange, ShardState, merge_ranges};

use super::{gaps, overlaps};

/// Whether merging `update` would change the range of its name in `known`, or add it.
pub(crate) fn is_news(known: Option<&ShardRange>, update: &ShardRange) -> bool {
    known.is_none_or(|it| ShardRange { is_reported: it.is_reported, ..it.merged(update) } != *it)
}

/// The ranges that a shard merges: its own and, while it `has_rows_to_cleave`, those that are to
/// take them. Apart from its children, it takes those only as a set without gaps or overlaps.
pub(crate) fn news_from_root(
    own: &ShardRange,
    others: &[ShardRange],
    root_name: &str,
    at_root: &[ShardRange],
    has_rows_to_cleave: bool,
) -> Vec<ShardRange> {
    let mut taken: Vec<_> = at_root.iter().filter(|it| it.name == own.name).cloned().collect();
    let own = taken.first().map_or_else(|| own.clone(), |theirs| own.merged(theirs));
    if !has_rows_to_cleave {
        return taken;
    }
    let (children, unrelated): (Vec<_>, Vec<_>) =
        at_root.iter().filter(|it| it.name != own.name).partition(|it| it.is_child_of(&own.name));
    let ancestors = ancestors(&own, at_root);
    let may_accept = |range: &&ShardRange| {
        if range.name == root_name {
            own.state.is_shrinking() && range.state == ShardState::Active
        } else if range.is_deleted {
            others.iter().any(|known| known.name == range.name)
        } else {
            !range.state.is_leaving() && !ancestors.contains(&&range.name)
        }
    };
    let acceptors: Vec<_> = unrelated.into_iter().filter(may_accept).collect();
    let all = others.iter().chain(children.iter().copied()).chain(acceptors.iter().copied());
    let combined = merge_ranges(all.cloned());
    taken.extend(children.into_iter().cloned());
    if own.state.is_leaving()
        && gaps(&combined, &own.bounds).is_empty()
        && overlaps(&combined).is_empty()
    {
        taken.extend(acceptors.into_iter().cloned());
    }
    taken
}

/// A root that is behind may still show one as active, but rows never go back to it.
fn ancestors<'a>(own: &'a ShardRange, ranges: &'a [ShardRange]) -> Vec<&'a String> {
    let parent_of = |child: &&ShardRange| ranges.iter().find(|it| child.is_child_of(&it.name));
    let line = std::iter::successors(Some(own), parent_of);
    line.skip(1).take(ranges.len()).map(|range| &range.name).collect()
}

#[cfg(test)]
mod tests {
    use ShardState::{Active, Created, Sharded, Sharding, Shrinking};

    use super::super::examples::{child, root, shard, spans};
    use super::*;

    fn taken(own: &ShardRange, at_root: &[ShardRange]) -> String {
        spans(&news_from_root(own, &[], "a/c", at_root, true))
    }

    #[test]
    fn a_donor_takes_acceptors_only_if_they_cover_it_once() {
        let own = shard("d-m", Active);
        let with = |acceptors: &[&str]| {
            let mut at_root = vec![shard("d-m", Shrinking), root(Sharded)];
            at_root.extend(acceptors.iter().map(|span| shard(span, Active)));
            taken(&own, &at_root)
        };
        assert_eq!(with(&["-g", "g-t"]), "d-m -g g-t");
        assert_eq!([with(&["-g", "h-t"]), with(&["-h", "g-t"])], ["d-m", "d-m"]);
        assert_eq!(taken(&own, &[shard("d-m", Shrinking), root(Active)]), "d-m -");
    }

    #[test]
    fn a_shard_takes_its_children_but_never_its_parent() {
        let parent = shard("-t", Active);
        let own = child(&parent, "d-m", Sharding);
        assert_eq!(taken(&own, &[parent, root(Active)]), "");
        assert_eq!(taken(&own, &[child(&own, "d-g", Created)]), "d-g");
    }

    #[test]
    fn a_shard_at_rest_takes_only_its_own_range() {
        let own = shard("d-m", Active);
        assert_eq!(taken(&own, &[own.clone(), shard("-t", Active)]), "d-m");
        assert!(!is_news(Some(&own), &ShardRange { is_reported: true, ..own.clone() }));
        assert!(is_news(Some(&own), &shard("d-m", Sharding)));
    }
}
