//! One value for each core.

use std::ops::Deref;

use crate::core_slot;

/// Keeps a value that is written often off the cache lines of its neighbours.
#[derive(Default)]
#[repr(align(128))]
pub(crate) struct Padded<T>(T);

impl<T> Deref for Padded<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

/// A value for each core, and one for all other threads, each on cache lines of its own.
///
/// Cores that outnumber the CPUs share values too. So a value that changes still needs a lock or an
/// atomic, but that stays in its core's cache.
pub struct PerCore<T>(Box<[Padded<T>]>);

impl<T> PerCore<T> {
    pub fn new(mut make: impl FnMut() -> T) -> Self {
        Self((0..core_slot::count()).map(|_| Padded(make())).collect())
    }

    /// The calling thread's value.
    pub fn own(&self) -> &T {
        self.in_slot(core_slot::own())
    }

    pub(crate) fn in_slot(&self, slot: usize) -> &T {
        &self.0[slot]
    }
}

impl<T: Default> Default for PerCore<T> {
    fn default() -> Self {
        Self::new(T::default)
    }
}
