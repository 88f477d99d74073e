//! The run's random choices.

use std::cell::RefCell;
use std::ops::Range;
use std::time::Duration;

use fastrand::Rng;

thread_local! {
    static RNG: RefCell<Rng> = const { RefCell::new(Rng::with_seed(0)) };
}

/// Also seeds `fastrand`, from which the simulated programs draw.
pub(crate) fn seed(seed: u64) {
    RNG.set(Rng::with_seed(seed));
    fastrand::seed(below(u64::MAX));
}

pub fn below(bound: u64) -> u64 {
    within(0..bound)
}

pub fn within(range: Range<u64>) -> u64 {
    RNG.with_borrow_mut(|rng| rng.u64(range))
}

pub fn index(length: usize) -> usize {
    below(length as u64) as usize
}

/// Never true for zero.
pub fn one_in(odds: u64) -> bool {
    odds > 0 && below(odds) == 0
}

pub fn pick<T>(choices: &[T]) -> &T {
    &choices[index(choices.len())]
}

/// Picks in proportion to the weights.
pub fn weighted<T: Copy>(choices: &[(u64, T)]) -> T {
    let mut left = below(choices.iter().map(|(weight, _)| weight).sum());
    let mut is_hit = |weight| left.checked_sub(weight).map(|rest| left = rest).is_none();
    choices.iter().find(|(weight, _)| is_hit(*weight)).expect("it is below their sum").1
}

pub(crate) fn micros(range: Range<u64>) -> Duration {
    Duration::from_micros(within(range))
}

pub fn millis(range: Range<u64>) -> Duration {
    micros(range.start * 1000..range.end * 1000)
}

pub fn fill(bytes: &mut [u8]) {
    RNG.with_borrow_mut(|rng| rng.fill(bytes));
}
