//! The node as a service of its host: its ports, its user, restarts, and systemd.

mod inherit;
pub(crate) mod lmdb_crash;
mod ports;
mod restart;
pub(crate) mod systemd;
pub mod user;

pub(crate) use inherit::inherited_sockets;
pub(crate) use ports::{CoreCommand, CoreCommands, Ports};
pub(crate) use restart::{Restart, is_trial_start, try_start};

use crate::config::Config;
use crate::telemetry::logging;

/// Prepares a command that changes a stopped node's devices: it gets the node's user and limits.
pub fn run_as_node(config: &Config) -> anyhow::Result<()> {
    logging::start(config.log_level)?;
    spinetail_runtime::raise_file_limit();
    user::switch_to(config.user.as_deref())
}
