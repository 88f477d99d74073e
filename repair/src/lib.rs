//! Background jobs that copy: updaters and replication.

mod object_updater;

pub use object_updater::{ObjectUpdater, send_update};
