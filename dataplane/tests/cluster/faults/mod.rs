//! Stale devices, overload, shortages, panics and crashes.

mod fence;
mod limits;
mod shortage;
mod soak;

use crate::harness::faults::*;
