//! Copying to other clusters: zones, and container sync.

mod container_sync;
mod zones;

pub use container_sync::{ContainerSlots, ContainerSync, ContainerSyncOptions};
pub use zones::{Announcer, Lag, PeerZone};
