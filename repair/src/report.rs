//! The result of a pass: the items that it worked on, and the work that it skipped.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::iter::Sum;
use std::ops::{Add, AddAssign};

use spinetail_runtime::Tally;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PassReport {
    pub items: Tally,
    /// For each whole device or policy that was left out, a sentence that says which and why.
    pub skipped: BTreeSet<String>,
    /// Leftovers of things that no longer exist. No pass can repair them, so they are not failures.
    pub orphans: u64,
}

impl PassReport {
    pub fn skip(why: impl Display) -> Self {
        Self { skipped: [why.to_string()].into(), ..Self::default() }
    }

    /// The items, and one failure for each thing that was skipped.
    pub fn tally(&self) -> Tally {
        self.items + Tally { done: 0, failed: self.skipped.len() as u64 }
    }
}

impl From<Tally> for PassReport {
    fn from(items: Tally) -> Self {
        Self { items, ..Self::default() }
    }
}

impl<T: Into<Self>> AddAssign<T> for PassReport {
    fn add_assign(&mut self, other: T) {
        let other = other.into();
        self.items += other.items;
        self.skipped.extend(other.skipped);
        self.orphans += other.orphans;
    }
}

impl<T: Into<Self>> Add<T> for PassReport {
    type Output = Self;

    fn add(mut self, other: T) -> Self {
        self += other;
        self
    }
}

impl<T: Into<Self>> Sum<T> for PassReport {
    fn sum<I: Iterator<Item = T>>(parts: I) -> Self {
        parts.fold(Self::default(), Add::add)
    }
}
