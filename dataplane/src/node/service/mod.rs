//! The node as a service of its host: its ports, its user, restarts, and systemd.

mod inherit;
pub(crate) mod lmdb_crash;
mod ports;
mod restart;
pub(crate) mod systemd;
pub mod user;

pub(crate) use inherit::inherited_sockets;
pub(crate) use ports::{Order, Orders, Ports};
pub(crate) use restart::{Restart, is_rehearsal, rehearse};

use crate::config::Config;
use crate::telemetry::logging;

/// Readies a command that changes a stopped node's devices: it gets the node's user and limits.
pub fn stand_in_for_node(config: &Config) -> anyhow::Result<()> {
    logging::start(config.log_level)?;
    spinetail_runtime::raise_file_limit();
    user::assume(config.user.as_deref())
}
