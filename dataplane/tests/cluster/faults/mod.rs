//! Stale devices, overload, shortages, panics and crashes.

mod fence;
mod limits;
mod memory;
mod shortage;
mod soak;

use crate::harness::faults::*;
