//! Dividing a listing among a container's shards. No I/O.
//!
//! A sharded container answers a listing with its ranges, and a shard may do so in turn. Each range
//! becomes a *part*: one container, and the names for which it is asked.

use spinetail_protocol::shard::{Bounds, Namespace};

use crate::internal::ListingName;

/// What a part's container is asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Source {
    /// Its rows, or its ranges if it has shards.
    Auto,
    /// The rows that it has not cleaved yet.
    Uncleaved,
    /// The rows that one of its shards has given back to it.
    Returned,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Part {
    pub container: ListingName,
    pub bounds: Bounds,
    pub source: Source,
    /// The containers that led here, from the root on.
    pub ancestors: Vec<ListingName>,
}

/// The names that a listing has yet to show.
#[derive(Clone, Copy)]
pub(super) struct Window<'a> {
    pub prefix: &'a str,
    pub delimiter: &'a str,
    /// Both limits are exclusive, and an empty one is none.
    pub above: &'a str,
    pub below: &'a str,
}

impl Window<'_> {
    fn is_subdir(&self, name: &str) -> bool {
        let end = |rest: &str| Some(rest.find(self.delimiter)? + self.delimiter.len());
        !self.delimiter.is_empty()
            && name.strip_prefix(self.prefix).is_some_and(|rest| end(rest) == Some(rest.len()))
    }

    /// A server leaves out the whole subdir that its lower limit names.
    fn skips(&self, name: &str) -> bool {
        self.is_subdir(self.above) && name.starts_with(self.above)
    }

    fn reaches(&self, Bounds { lower, upper }: &Bounds) -> bool {
        let ends_before = !upper.is_empty()
            && (**upper <= *self.above
                || **upper < *self.prefix
                || (self.skips(upper) && **lower >= *self.above));
        let starts_after = (!self.below.is_empty() && **lower >= *self.below)
            || (**lower > *self.prefix && !lower.starts_with(self.prefix));
        !ends_before && !starts_after
    }

    /// The lower limit for a request within `bounds`.
    pub(super) fn above_in(&self, Bounds { lower, .. }: &Bounds) -> String {
        if **lower <= *self.above || self.skips(lower) {
            self.above.into()
        } else if self.is_subdir(lower) {
            // The bound itself would hide a subdir that has not been shown.
            format!("{lower}\0")
        } else {
            lower.clone()
        }
    }

    /// The upper limit for a request within `bounds`.
    pub(super) fn below_in(&self, Bounds { upper, .. }: &Bounds) -> String {
        if upper.is_empty() || (!self.below.is_empty() && *self.below <= **upper) {
            self.below.into()
        } else {
            format!("{upper}\0")
        }
    }
}

impl Part {
    pub(super) fn whole(container: ListingName) -> Self {
        Self { container, bounds: Bounds::default(), source: Source::Auto, ancestors: Vec::new() }
    }

    /// The parts that replace this one, in the order of their names. What `ranges` leave uncovered
    /// is still in this container.
    pub(super) fn divide(&self, ranges: Vec<Namespace>, window: Window) -> Vec<Self> {
        let asked = Bounds::new(window.above, window.below);
        let Some(wanted) = self.bounds.intersection(&asked) else { return Vec::new() };
        let ancestors = [&self.ancestors[..], std::slice::from_ref(&self.container)].concat();
        let part = |container, bounds, source| Self {
            container,
            bounds,
            source,
            ancestors: ancestors.clone(),
        };
        let mut parts = Vec::new();
        for range in ranges {
            let container = ListingName::new(range.account(), range.container());
            let source =
                if ancestors.contains(&container) { Source::Returned } else { Source::Auto };
            let bounds = range.bounds.intersection(&wanted).filter(|_| container != self.container);
            parts.extend(bounds.map(|bounds| part(container, bounds, source)));
        }
        let gaps = wanted.gaps(parts.iter().map(|part| &part.bounds));
        parts.extend(
            gaps.into_iter().map(|gap| part(self.container.clone(), gap, Source::Uncleaved)),
        );
        parts.sort_by(|a, b| {
            a.bounds.lower.cmp(&b.bounds.lower).then(a.bounds.end().cmp(&b.bounds.end()))
        });
        parts
    }

    /// Whether it may have a name that is yet to be shown.
    pub(super) fn is_in(&self, window: Window) -> bool {
        self.ancestors.is_empty() || window.reaches(&self.bounds)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ALL: Window = Window { prefix: "", delimiter: "", above: "", below: "" };

    fn range(container: &str, lower: &str, upper: &str) -> Namespace {
        Namespace { name: format!("a/{container}"), bounds: Bounds::new(lower, upper) }
    }

    fn describe(parts: &[Part]) -> Vec<String> {
        let text = |Part { container, bounds, source, .. }: &Part| {
            format!("{} {}-{} {source:?}", container.container, bounds.lower, bounds.upper)
        };
        parts.iter().map(text).collect()
    }

    #[test]
    fn gaps_stay_with_the_container_and_a_loop_ends_at_its_rows() {
        let ranges = vec![range("s", "", "d"), range("t", "g", "m"), range("root", "m", "")];
        let window = Window { above: "b", ..ALL };
        let parts = Part::whole(ListingName::new("a", "root")).divide(ranges, window);
        let expected = ["s b-d Auto", "root d-g Uncleaved", "t g-m Auto", "root m- Uncleaved"];
        assert_eq!(describe(&parts), expected);
        let returned = parts[0].divide(vec![range("root", "", "")], window);
        assert_eq!(describe(&returned), ["root b-d Returned"]);
    }

    #[test]
    fn a_subdir_that_spans_shards_is_shown_exactly_once() {
        let folders = Window { delimiter: "/", above: "a/", ..ALL };
        assert!(!folders.reaches(&Bounds::new("a/1", "a/5")));
        assert_eq!(folders.above_in(&Bounds::new("a/5", "c")), "a/");
        assert_eq!(folders.above_in(&Bounds::new("b/", "c")), "b/\0");
        assert_eq!(Window { above: "a/", ..ALL }.above_in(&Bounds::new("a/5", "c")), "a/5");
    }

    #[test]
    fn only_shards_that_can_hold_the_prefix_are_asked() {
        let reaches =
            |lower, upper| Window { prefix: "b", ..ALL }.reaches(&Bounds::new(lower, upper));
        assert_eq!(
            [reaches("", "a"), reaches("a", "b"), reaches("b5", "d"), reaches("c", "")],
            [false, true, true, false]
        );
    }
}
