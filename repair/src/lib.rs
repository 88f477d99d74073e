//! Background jobs that copy: updaters and replication.

mod container_updater;
mod object_updater;

pub use container_updater::ContainerUpdater;
pub use object_updater::{ObjectUpdater, send_update};
