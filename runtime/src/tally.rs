//! What a pass of a background job got through.

use std::fmt::Display;
use std::iter::Sum;
use std::ops::{Add, AddAssign};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub done: u64,
    /// Left for a later pass.
    pub failed: u64,
}

impl Tally {
    pub const DONE: Self = Self { done: 1, failed: 0 };

    /// Logs why one item failed, and counts it.
    pub fn failure(why: impl Display) -> Self {
        tracing::warn!("{why}");
        Self { done: 0, failed: 1 }
    }
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl Add for Tally {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { done: self.done + other.done, failed: self.failed + other.failed }
    }
}

impl Sum for Tally {
    fn sum<I: Iterator<Item = Self>>(tallies: I) -> Self {
        tallies.fold(Self::default(), Add::add)
    }
}
