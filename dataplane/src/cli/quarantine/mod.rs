//! `spinetail quarantine`: listing the objects that were set aside, and putting sound ones back.

mod list;
mod restore;

use spinetail::node::restore::Selection;

use crate::cli::terminal::output::Closed;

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

/// Which objects a command is about. The default is all of the node's.
#[derive(clap::Args)]
pub(crate) struct SelectionArgs {
    /// Only this device
    #[arg(long, value_name = "NAME")]
    device: Option<String>,
    /// Only this storage policy
    #[arg(long, value_name = "NAME")]
    policy: Option<String>,
    /// Only this object, by its name or its hash
    #[arg(long, value_name = "ACCOUNT/CONTAINER/OBJECT")]
    object: Option<String>,
}

impl SelectionArgs {
    fn selection(&self) -> Selection {
        Selection {
            device: self.device.clone(),
            policy: self.policy.clone(),
            object: self.object.clone(),
        }
    }
}
