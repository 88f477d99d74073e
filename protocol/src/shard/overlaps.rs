//! Giving each name to one range, where ranges overlap.
//!
//! A listing has one marker for all ranges, so it skips names if two ranges share them. Swift's
//! proxy also drops the second of two such ranges from its cache.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};

use super::{Bounds, End, ShardRange, ShardState};

/// Cuts `ranges` into pieces that share no name, in the order of their bounds. A donor keeps its
/// names, since its acceptor may not have the rows yet. Among the rest Swift's order decides, in
/// which a child comes before its parent.
///
/// If ranges overlap that are neither donors nor parents, nothing tells which has the rows. Then
/// none is cut, and they are returned in Swift's order.
///
/// The pieces are for listing only: merged into a container, they would change its ranges.
pub fn without_overlaps(mut ranges: Vec<ShardRange>) -> Vec<ShardRange> {
    ranges.sort_by(ShardRange::order);
    if has_overlap(ranges.iter().filter(|range| !range.state.is_leaving())) {
        return ranges;
    }
    let is_donor = |range: &ShardRange| range.state == ShardState::Shrinking;
    ranges.sort_by_key(|range| !is_donor(range));
    let mut taken = Taken::default();
    let mut pieces = Vec::new();
    for range in ranges {
        let free = taken.take(&range.bounds);
        pieces.extend(free.into_iter().map(|bounds| ShardRange { bounds, ..range.clone() }));
    }
    pieces.sort_by(ShardRange::order);
    pieces
}

/// `ranges` are in Swift's order.
pub fn has_overlap<'a>(ranges: impl Iterator<Item = &'a ShardRange> + Clone) -> bool {
    let bounds = ranges.map(|range| &range.bounds).filter(|it| End::At(&it.lower) < it.end());
    bounds.clone().zip(bounds.skip(1)).any(|(one, next)| one.overlaps(next))
}

/// Stretches that do not overlap, by their lower bounds.
#[derive(Default)]
struct Taken(BTreeMap<String, Bounds>);

impl Taken {
    /// Returns the stretches of `bounds` that were still free.
    fn take(&mut self, bounds: &Bounds) -> Vec<Bounds> {
        let end = match bounds.end() {
            End::At(upper) if upper <= bounds.lower.as_str() => return Vec::new(),
            End::At(upper) => Excluded(upper),
            End::Unbounded => Unbounded,
        };
        let below = self.0.range::<str, _>((Unbounded, end)).rev().map(|(_, taken)| taken);
        let met: Vec<_> = below.take_while(|taken| taken.overlaps(bounds)).cloned().collect();
        // They are joined, so that many wide ranges don't each pass over all the narrow ones.
        let mut joined = bounds.clone();
        for taken in &met {
            self.0.remove(&taken.lower);
            let lower = joined.lower.as_str().min(&taken.lower);
            joined = Bounds::new(lower, joined.end().max(taken.end()).text());
        }
        self.0.insert(joined.lower.clone(), joined);
        bounds.gaps(&met)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::ShardState::*;
    use super::*;
    use crate::Timestamp;

    fn ranges(of: &[(&str, &str, ShardState)]) -> Vec<ShardRange> {
        let range = |(at, &(lower, upper, state))| {
            ShardRange::new(format!("a/{at}"), Bounds::new(lower, upper), state, Timestamp::ZERO)
        };
        of.iter().enumerate().map(range).collect()
    }

    fn pieces(of: &[(&str, &str, ShardState)]) -> String {
        let label = |it: &ShardRange| {
            format!("{}({}-{})", it.container(), it.bounds.lower, it.bounds.upper)
        };
        without_overlaps(ranges(of)).iter().map(label).collect()
    }

    #[test]
    fn donors_and_children_keep_their_names() {
        assert_eq!(pieces(&[("", "g", Shrinking), ("", "m", Active)]), "0(-g)1(g-m)");
        assert_eq!(pieces(&[("", "m", Active), ("g", "m", Shrinking)]), "0(-g)1(g-m)");
        assert_eq!(pieces(&[("", "", Active), ("g", "m", Shrinking)]), "0(-g)1(g-m)0(m-)");
        assert_eq!(pieces(&[("g", "j", Cleaved), ("g", "m", Sharding)]), "0(g-j)1(j-m)");
        assert_eq!(pieces(&[("g", "m", Sharding), ("g", "m", Cleaved)]), "1(g-m)");
    }

    #[test]
    fn an_overlap_that_no_shrink_or_split_explains_is_left() {
        assert_eq!(pieces(&[("g", "", Active), ("", "m", Active)]), "1(-m)0(g-)");
    }

    proptest! {
        #[test]
        fn each_covered_name_is_in_exactly_one_piece(
            drawn in prop::collection::vec(("[bdf]?", "[bdf]?", 3..6usize), 0..6),
        ) {
            let drawn = drawn.iter().map(|(lower, upper, at)| (&**lower, &**upper, ShardState::ALL[*at]));
            let ranges = ranges(&Vec::from_iter(drawn));
            let pieces = without_overlaps(ranges.clone());
            let is_active = |range: &&ShardRange| range.state == Active;
            let active = || ranges.iter().filter(is_active);
            if active().any(|a| active().any(|b| a.name != b.name && a.bounds.overlaps(&b.bounds))) {
                prop_assert!(has_overlap(pieces.iter()) && pieces.len() == ranges.len());
                return Ok(());
            }
            for name in ["a", "b", "c", "d", "e", "f", "g"] {
                let has_name = |range: &&ShardRange| range.bounds.contains(name);
                let holders = ranges.iter().filter(has_name);
                let first = holders.min_by(|a, b| {
                    (a.state != Shrinking).cmp(&(b.state != Shrinking)).then(a.order(b))
                });
                let listed: Vec<_> = pieces.iter().filter(has_name).map(|it| &it.name).collect();
                prop_assert_eq!(listed, Vec::from_iter(first.map(|it| &it.name)));
            }
        }
    }
}
