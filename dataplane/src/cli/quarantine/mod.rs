//! `spinetail quarantine`: listing the objects that were set aside, and putting sound ones back.

mod list;
mod restore;
mod selection;

use crate::cli::common::terminal::output::Closed;

pub(crate) const HELP: &str = "Examples:
  spinetail quarantine list /etc/swift/object-server.conf
  spinetail quarantine restore /etc/swift/object-server.conf";

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// List the quarantined objects, whether or not the node is running
    List(list::Args),
    /// Put back the quarantined objects that prove sound, whether or not the node is running
    Restore(restore::Args),
}

impl Command {
    pub(crate) fn run(self) -> anyhow::Result<()> {
        match self {
            Self::List(args) => match list::run(&args) {
                Err(error) if error.is::<Closed>() => Ok(()),
                outcome => outcome,
            },
            Self::Restore(args) => restore::run(&args),
        }
    }
}
