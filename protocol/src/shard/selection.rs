//! Which of a container's ranges a GET asks for.

use super::{Bounds, End, ShardRange, ShardState, without_overlaps};
use crate::listing::{Params, Query};
use crate::{Refusal, Status};

/// Where *fillers* go: ranges that name the container itself, for names that no shard covers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Filling {
    #[default]
    Nowhere,
    /// After the last range, as in Swift.
    Tail,
    /// Between ranges too, where a listing would otherwise skip names without an error. For the
    /// same reason, ranges that overlap are cut apart.
    Everywhere,
}

/// The default selects all undeleted ranges but the container's own.
#[derive(Clone, Debug, Default)]
pub struct Selection {
    /// Empty for every state.
    pub states: Vec<ShardState>,
    /// Ranges must reach above `lower`, and start below `upper`.
    pub bounds: Bounds,
    /// Only the first range that has this name, whatever `bounds` says.
    pub includes: Option<String>,
    pub is_reversed: bool,
    pub has_own: bool,
    pub has_deleted: bool,
    pub filling: Filling,
}

impl Selection {
    /// `query` has the markers of the same request.
    pub fn parse(params: &Params, query: &Query) -> Result<Self, Refusal> {
        let mut selection = Self {
            bounds: Bounds::new(&query.above, &query.below),
            includes: params.get("includes")?.map(str::to_owned),
            is_reversed: query.reverse,
            ..Self::default()
        };
        let words = params.get("states")?.unwrap_or_default().split(',').map(str::trim);
        for word in words.filter(|word| !word.is_empty()) {
            selection.add_states(word)?;
        }
        selection.states.sort();
        selection.states.dedup();
        Ok(selection)
    }

    fn add_states(&mut self, word: &str) -> Result<(), Refusal> {
        let is_meant: fn(ShardState) -> bool = match word {
            "listing" => ShardState::is_listing,
            "updating" => ShardState::is_updating,
            "auditing" => |state| state != ShardState::Found,
            _ => {
                let refuse = |error| Status::BAD_REQUEST.because(format!("Bad state: {error}"));
                self.states.push(word.parse().map_err(refuse)?);
                return Ok(());
            }
        };
        self.states.extend(ShardState::ALL.into_iter().filter(|&state| is_meant(state)));
        if word == "auditing" {
            self.has_own = true;
        } else {
            self.filling = Filling::Tail;
        }
        Ok(())
    }

    /// The same states, for all names.
    #[must_use]
    pub fn of_all_names(&self) -> Self {
        Self { bounds: Bounds::default(), includes: None, is_reversed: false, ..self.clone() }
    }

    /// Whether a range with these bounds has any of the names that are asked for.
    pub fn reaches(&self, lower: &str, upper: &str) -> bool {
        match &self.includes {
            Some(name) => lower < name.as_str() && End::At(name) <= End::of(upper),
            None => {
                End::At(lower) < self.bounds.end() && End::At(&self.bounds.lower) < End::of(upper)
            }
        }
    }

    /// `ranges` are a container's, in Swift's order. `own` is its own range, stored or assumed.
    pub fn apply(&self, ranges: &[ShardRange], own: &ShardRange) -> Vec<ShardRange> {
        if End::At(&self.bounds.lower) >= self.bounds.end() {
            return Vec::new();
        }
        let is_reached =
            |range: &ShardRange| self.reaches(&range.bounds.lower, &range.bounds.upper);
        let candidates = ranges.iter().filter(|range| {
            (self.has_deleted || !range.is_deleted)
                && (self.has_own || range.name != own.name)
                && (self.states.is_empty() || self.states.contains(&range.state))
                && is_reached(range)
        });
        if self.includes.is_some() {
            return candidates.take(1).cloned().collect();
        }
        let mut selected: Vec<_> = candidates.cloned().collect();
        if self.filling == Filling::Everywhere {
            selected = without_overlaps(selected);
            selected.retain(is_reached);
        }
        let gaps = self.gaps(&selected, &own.bounds);
        selected.extend(gaps.into_iter().map(|bounds| ShardRange { bounds, ..own.clone() }));
        if self.filling == Filling::Everywhere {
            selected.sort_by(ShardRange::order);
        }
        if self.is_reversed {
            selected.reverse();
        }
        selected
    }

    fn gaps(&self, selected: &[ShardRange], own: &Bounds) -> Vec<Bounds> {
        let Some(wanted) = self.bounds.intersection(own) else { return Vec::new() };
        match (self.filling, selected.last().map(|last| last.bounds.end())) {
            (Filling::Nowhere, _) => Vec::new(),
            (Filling::Everywhere, _) => wanted.gaps(selected.iter().map(|range| &range.bounds)),
            (Filling::Tail, None) => vec![wanted],
            (Filling::Tail, Some(end)) if end < wanted.end() => {
                vec![Bounds::new(end.text(), &wanted.upper)]
            }
            (Filling::Tail, Some(_)) => Vec::new(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Timestamp;

    fn range(name: &str, lower: &str, upper: &str, state: ShardState) -> ShardRange {
        ShardRange::new(format!("a/{name}"), Bounds::new(lower, upper), state, Timestamp::ZERO)
    }

    fn parse(query: &str) -> Result<Selection, Status> {
        let params = Params::parse(query.as_bytes());
        Selection::parse(&params, &Query::for_container(&params, 9).unwrap())
            .map_err(|no| no.status)
    }

    fn selected(selection: &Selection) -> String {
        let own = range("own", "", "", ShardState::Sharding);
        let ranges = [
            range("1", "", "b", ShardState::Cleaved),
            ShardRange { is_deleted: true, ..range("2", "b", "d", ShardState::Active) },
            range("3", "d", "f", ShardState::Active),
            range("4", "f", "h", ShardState::Created),
            range("5", "h", "", ShardState::Found),
            own.clone(),
        ];
        let label = |it: &ShardRange| match it.container() {
            "own" => format!("({}-{})", it.bounds.lower, it.bounds.upper),
            name => name.into(),
        };
        selection.apply(&ranges, &own).iter().map(label).collect()
    }

    #[test]
    fn states_and_markers_select_as_in_swift() {
        let cases = [
            ("", "1345"),
            ("states=found,40", "35"),
            ("states=listing", "13(f-)"),
            ("states=updating&reverse=on", "(h-)431"),
            ("states=auditing", "134(-)"),
            ("states=listing&marker=b&end_marker=g", "3(f-g)"),
            ("states=listing&marker=x", "(x-)"),
            ("marker=f&end_marker=b&reverse=on", "3"),
            ("states=listing&marker=c&end_marker=c", ""),
            ("states=updating&includes=f&marker=g", "3"),
            ("states=updating&includes=c", ""),
        ];
        for (query, expected) in cases {
            assert_eq!(selected(&parse(query).unwrap()), expected, "{query}");
        }
        assert_eq!(parse("states=listing,45").err(), Some(Status::BAD_REQUEST));
    }

    #[test]
    fn gaps_between_ranges_can_be_filled_too() {
        let selection =
            Selection { filling: Filling::Everywhere, ..parse("states=listing").unwrap() };
        assert_eq!(selected(&selection), "1(b-d)3(f-)");
    }
}
