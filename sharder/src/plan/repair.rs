//! How to mend a root's ranges, so that they hold each name once.
//!
//! A gap is closed by widening a neighbour. Of overlapping ranges, one gapless chain is kept, and
//! the others shrink into it. No repair drops a row: a range that goes moves its rows first.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use spinetail_protocol::Timestamp;
use spinetail_protocol::shard::{Bounds, End, ShardRange, ShardState};

use super::{Compaction, gaps, later_than, overlaps};

/// One round of repair. Gaps come first, so overlaps may need another.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Repair {
    /// To be merged into the root, all together.
    pub changed: Vec<ShardRange>,
    pub postponed: Vec<Postponed>,
}

/// A fault that must not be mended yet.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the names from {:?} to {:?} must wait: {reason}", bounds.lower, bounds.upper)]
pub struct Postponed {
    pub bounds: Bounds,
    pub reason: Reason,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Reason {
    #[error("a range there is so new that the sharders may still be at work")]
    Young,
    #[error("a range there is still being cleaved, split or joined")]
    Busy,
    #[error("a shard there overlaps its own child, until its next report reaches the root")]
    Unreported,
    #[error("no active shard borders on them")]
    NoNeighbour,
}

/// The gaps among the `shards` of a root. Until it has been sharded, the ranges after the last are
/// still to be found. A root that is taking its rows back has none.
pub fn root_gaps(own: &ShardRange, shards: &[ShardRange]) -> Vec<Bounds> {
    let is_donor = |range: &ShardRange| !range.is_deleted && range.state.is_shrinking();
    let mut found = gaps(shards, &own.bounds);
    match own.state {
        ShardState::Sharded => {}
        ShardState::Active if shards.iter().any(is_donor) => found.clear(),
        _ => found.retain(|gap| gap.upper != own.bounds.upper),
    }
    found
}

/// Ranges younger than `min_age` are left alone, since their overlap may be passing.
pub fn repair(
    own: &ShardRange,
    shards: &[ShardRange],
    min_age: Duration,
    now: Timestamp,
) -> Repair {
    let mut planner =
        Planner { own, shards, min_age, now, changed: BTreeMap::new(), postponed: Vec::new() };
    let gaps = root_gaps(own, shards);
    if !gaps.is_empty() {
        gaps.into_iter().for_each(|gap| planner.close_gap(gap));
    } else if !overlaps(shards).is_empty() {
        planner.remove_overlaps();
    }
    Repair { changed: planner.changed.into_values().collect(), postponed: planner.postponed }
}

struct Planner<'a> {
    own: &'a ShardRange,
    shards: &'a [ShardRange],
    min_age: Duration,
    now: Timestamp,
    changed: BTreeMap<String, ShardRange>,
    postponed: Vec<Postponed>,
}

impl<'a> Planner<'a> {
    fn within(&self, bounds: &Bounds) -> impl Iterator<Item = &'a ShardRange> {
        self.shards.iter().filter(|range| range.bounds.overlaps(bounds))
    }

    fn is_young(&self, range: &ShardRange) -> bool {
        self.now.since(range.timestamp) < self.min_age
    }

    fn postpone(&mut self, bounds: &Bounds, reason: Reason) {
        self.postponed.push(Postponed { bounds: bounds.clone(), reason });
    }

    fn close_gap(&mut self, gap: Bounds) {
        if self.within(&gap).any(|range| self.is_young(range)) {
            return self.postpone(&gap, Reason::Young);
        }
        let active =
            || self.shards.iter().filter(|it| !it.is_deleted && it.state == ShardState::Active);
        // Every replica has yet to copy such a range, and will copy all that it holds by then.
        let uncleaved =
            self.shards.iter().filter(|it| !it.is_deleted && it.state < ShardState::Cleaved);
        let uncleaved = uncleaved.filter(|_| self.own.state != ShardState::Sharded);
        let above = active()
            .chain(uncleaved)
            .find(|it| !gap.upper.is_empty() && it.bounds.lower == gap.upper);
        let below = active().find(|it| !gap.lower.is_empty() && it.bounds.upper == gap.lower);
        let Some(neighbour) = above.or(below) else {
            return self.postpone(&gap, Reason::NoNeighbour);
        };
        // One range may close the gaps on both its sides.
        let widened =
            self.changed.entry(neighbour.name.clone()).or_insert_with(|| neighbour.clone());
        if above.is_some() {
            widened.bounds.lower = gap.lower;
        } else {
            widened.bounds.upper = gap.upper;
        }
        widened.timestamp = later_than(neighbour.timestamp, self.now);
    }

    fn remove_overlaps(&mut self) {
        let live = || self.shards.iter().filter(|range| !range.is_deleted);
        let splitting: Vec<_> = live().filter(|it| it.state == ShardState::Sharding).collect();
        // A shard that is being split stands for its children.
        let holders: Vec<_> = live()
            .filter(|range| range.state == ShardState::Sharding || !range.state.is_leaving())
            .filter(|range| !splitting.iter().any(|parent| range.is_child_of(&parent.name)))
            .collect();
        match best_chain(&holders) {
            Some(chain) => {
                let kept: BTreeSet<_> = chain.iter().map(|range| &range.name).collect();
                for donor in holders.iter().filter(|range| !kept.contains(&range.name)) {
                    self.shrink_into(donor, &chain);
                }
            }
            None => self.join_pairs(),
        }
        // The rivals are children of one shard, which has to finish first.
        if self.changed.is_empty() && self.postponed.is_empty() {
            for [_, range] in overlaps(self.shards) {
                self.postpone(&range.bounds, Reason::Busy);
            }
        }
    }

    fn shrink_into(&mut self, donor: &ShardRange, chain: &[&ShardRange]) {
        let acceptors: Vec<_> =
            chain.iter().copied().filter(|it| it.bounds.overlaps(&donor.bounds)).collect();
        if let Some(reason) = self.obstacle(donor, &acceptors) {
            return self.postpone(&donor.bounds, reason);
        }
        let mut donor = donor.clone();
        let epoch = later_than(donor.state_timestamp, self.now);
        donor.epoch = Some(epoch);
        if donor.state.is_listing() {
            donor.set_state(ShardState::Shrinking, Some(epoch));
        } else {
            // Listings would visit a shrinking range, and this one lacks rows, or has no container.
            // If it has one, that still moves its rows once it hears of this.
            donor.set_state(ShardState::Shrunk, Some(epoch));
            donor.set_deleted(later_than(donor.timestamp, self.now));
        }
        self.changed.insert(donor.name.clone(), donor);
    }

    /// Where overlapping ranges share no bound, the larger of two is widened to take the other in.
    fn join_pairs(&mut self) {
        for mut pair in overlaps(self.shards) {
            pair.sort_by_key(|range| range.object_count);
            let [donor, acceptor] = pair;
            let is_taken = self
                .changed
                .values()
                .any(|changed| pair.iter().any(|it| it.bounds.overlaps(&changed.bounds)));
            let is_busy = is_taken || pair.iter().any(|range| range.state != ShardState::Active);
            if let Some(reason) =
                self.obstacle(donor, &[acceptor]).or(is_busy.then_some(Reason::Busy))
            {
                self.postpone(&donor.bounds, reason);
                continue;
            }
            let compaction = Compaction { donors: vec![donor.clone()], acceptor: acceptor.clone() };
            self.changed
                .extend(compaction.begin(self.now).into_iter().map(|it| (it.name.clone(), it)));
        }
    }

    fn obstacle(&self, donor: &ShardRange, acceptors: &[&ShardRange]) -> Option<Reason> {
        let is_moving = |range: &ShardRange| !range.is_deleted && range.state.is_leaving();
        let is_kin = |it: &&ShardRange| it.is_child_of(&donor.name) || donor.is_child_of(&it.name);
        // The root's replicas may be past these names, and would then never cleave the acceptor.
        let is_ahead =
            donor.state.is_listing() && acceptors.iter().any(|it| !it.state.is_listing());
        if is_ahead || self.within(&donor.bounds).any(is_moving) {
            Some(Reason::Busy)
        } else if acceptors.iter().any(is_kin) {
            Some(Reason::Unreported)
        } else if self.is_young(donor) || acceptors.iter().any(|range| self.is_young(range)) {
            Some(Reason::Young)
        } else {
            None
        }
    }
}

/// What makes a chain of ranges worth keeping, the weightiest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rank<'a> {
    cleaved_to: End<'a>,
    objects: u64,
    created_at: Timestamp,
}

/// The best ranges that cover all names end to end. There can be exponentially many such chains,
/// so only the best from each bound onward is remembered.
fn best_chain<'a>(ranges: &[&'a ShardRange]) -> Option<Vec<&'a ShardRange>> {
    let mut by_lower = ranges.to_vec();
    by_lower.retain(|range| End::At(&range.bounds.lower) < range.bounds.end());
    by_lower.sort_by_key(|&range| &range.bounds.lower);
    let mut best_from = BTreeMap::<End, (Rank, &ShardRange)>::new();
    for range in by_lower.into_iter().rev() {
        let rest = match range.bounds.end() {
            End::Unbounded => {
                Rank { cleaved_to: End::Unbounded, objects: 0, created_at: Timestamp::ZERO }
            }
            end => match best_from.get(&end) {
                Some((rank, _)) => *rank,
                None => continue,
            },
        };
        let start = End::At(&range.bounds.lower);
        let rank = Rank {
            cleaved_to: if range.state.is_listing() { rest.cleaved_to } else { start },
            objects: rest.objects.saturating_add(range.object_count),
            created_at: range.created_at(),
        };
        if best_from.get(&start).is_none_or(|(known, _)| rank > *known) {
            best_from.insert(start, (rank, range));
        }
    }
    let from = |bound| best_from.get(&bound).map(|&(_, range)| range);
    Some(
        std::iter::successors(Some(from(End::At(""))?), |&range| from(range.bounds.end()))
            .collect(),
    )
}

#[cfg(test)]
mod tests {
    use ShardState::*;

    use super::super::examples::{at, child, root, shard};
    use super::*;

    /// The changed ranges, and then the reasons to wait.
    fn outcome(shards: &[ShardRange], min_age_secs: u64) -> Vec<String> {
        let repair = repair(&root(Sharded), shards, Duration::from_secs(min_age_secs), at(100));
        let describe =
            |it: &ShardRange| format!("{}-{} {}", it.bounds.lower, it.bounds.upper, it.state);
        let mut lines: Vec<_> = repair.changed.iter().map(describe).collect();
        lines.sort();
        lines.extend(repair.postponed.iter().map(|it| format!("{:?}", it.reason)));
        lines
    }

    fn holding(objects: u64, span: &str) -> ShardRange {
        ShardRange { object_count: objects, ..shard(span, Active) }
    }

    #[test]
    fn a_gap_goes_to_an_active_neighbour() {
        assert_eq!(outcome(&[shard("-g", Active), shard("g-", Active)], 0), [""; 0]);
        assert_eq!(outcome(&[shard("-g", Active), shard("m-", Active)], 0), ["g- active"]);
        assert_eq!(outcome(&[shard("g-m", Active)], 0), ["- active"]);
        assert_eq!(outcome(&[shard("-g", Active), shard("m-", Sharding)], 0), ["-m active"]);
        assert_eq!(outcome(&[shard("m-", Sharding)], 0), ["NoNeighbour"]);
    }

    #[test]
    fn a_gap_that_stops_a_cleave_goes_to_the_range_after_it() {
        let shards = [shard("-d", Cleaved), shard("g-m", Created)];
        for state in [Active, Sharding] {
            assert_eq!(root_gaps(&root(state), &shards), [Bounds::new("d", "g")]);
            let changed = repair(&root(state), &shards, Duration::ZERO, at(100)).changed;
            assert_eq!(
                Vec::from_iter(changed.into_iter().map(|it| it.bounds)),
                [Bounds::new("d", "m")]
            );
        }
    }

    #[test]
    fn the_chain_that_is_cleaved_furthest_and_then_fullest_stays() {
        let rivals = [holding(1, "-g"), holding(5, "-m"), holding(1, "g-"), holding(5, "m-")];
        assert_eq!(outcome(&rivals, 0), ["-g shrinking", "g- shrinking"]);
        assert_eq!(outcome(&rivals, 1000), ["Young", "Young"]);
        let mut rivals = rivals;
        rivals[3].state = Created;
        assert_eq!(outcome(&rivals, 0), ["-m shrinking", "m- shrunk"]);
    }

    #[test]
    fn ranges_that_share_no_bound_are_joined() {
        assert_eq!(outcome(&[holding(1, "-m"), holding(5, "g-")], 0), ["- active", "-m shrinking"]);
    }

    #[test]
    fn a_split_that_is_under_way_is_left_alone() {
        for (state, expected) in [(Sharding, vec![]), (Active, vec!["Unreported"])] {
            let parent = shard("-", state);
            let ranges = [child(&parent, "-g", Cleaved), parent];
            assert_eq!(outcome(&ranges, 0), expected);
        }
    }
}
