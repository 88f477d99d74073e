//! A stretch of object names.

/// The names for which `lower < name <= upper`. An empty bound is no bound.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Bounds {
    pub lower: String,
    pub upper: String,
}

/// An upper bound that sorts rightly. As text, the empty one would come first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum End<'a> {
    At(&'a str),
    Unbounded,
}

impl<'a> End<'a> {
    pub fn of(upper: &'a str) -> Self {
        if upper.is_empty() { Self::Unbounded } else { Self::At(upper) }
    }

    pub fn text(self) -> &'a str {
        if let Self::At(upper) = self { upper } else { "" }
    }
}

impl Bounds {
    pub fn new(lower: &str, upper: &str) -> Self {
        Self { lower: lower.into(), upper: upper.into() }
    }

    pub fn end(&self) -> End<'_> {
        End::of(&self.upper)
    }

    pub fn contains(&self, name: &str) -> bool {
        *self.lower < *name && End::At(name) <= self.end()
    }

    pub fn includes(&self, other: &Self) -> bool {
        self.lower <= other.lower && other.end() <= self.end()
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        End::At(self.lower.as_str().max(&other.lower)) < self.end().min(other.end())
    }

    pub fn intersection(&self, other: &Self) -> Option<Self> {
        let lower = self.lower.as_str().max(&other.lower);
        self.overlaps(other).then(|| Self::new(lower, self.end().min(other.end()).text()))
    }

    /// The stretches of these bounds that none of `parts` covers, in order.
    pub fn gaps<'a>(&self, parts: impl IntoIterator<Item = &'a Self>) -> Vec<Self> {
        let mut parts: Vec<_> = parts.into_iter().filter(|part| part.overlaps(self)).collect();
        parts.sort_by_key(|&part| &part.lower);
        let mut gaps = Vec::new();
        let mut covered = End::At(&self.lower);
        for part in parts {
            if covered < End::At(&part.lower) {
                gaps.push(Self::new(covered.text(), &part.lower));
            }
            covered = covered.max(part.end());
        }
        if covered < self.end() {
            gaps.push(Self::new(covered.text(), &self.upper));
        }
        gaps
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn bounds() -> impl Strategy<Value = Bounds> {
        ("[bdf]?", "[bdf]?")
            .prop_map(|(lower, upper)| Bounds { lower, upper })
            .prop_filter("in order", |it| End::At(&it.lower) <= it.end())
    }

    #[test]
    fn the_upper_bound_is_included_and_the_lower_is_not() {
        let held = ["b", "b\0", "d", "d\0"].map(|name| Bounds::new("b", "d").contains(name));
        assert_eq!(held, [false, true, true, false]);
    }

    proptest! {
        #[test]
        fn gaps_and_intersections_hold_the_right_names(
            whole in bounds(),
            parts in prop::collection::vec(bounds(), 1..4),
        ) {
            let gaps = whole.gaps(&parts);
            let shared = whole.intersection(&parts[0]);
            for name in ["a", "b", "c", "d", "e", "f", "g"] {
                let is_in = |all: &[Bounds]| all.iter().any(|it| it.contains(name));
                prop_assert_eq!(is_in(&gaps), whole.contains(name) && !is_in(&parts));
                prop_assert_eq!(is_in(shared.as_slice()), whole.contains(name) && is_in(&parts[..1]));
            }
        }
    }
}
