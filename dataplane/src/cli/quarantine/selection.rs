//! The arguments that choose quarantined objects.

use spinetail::node::restore::Selection;

/// Which objects a command is about. The default is all of the node's.
#[derive(clap::Args)]
pub(crate) struct SelectionArgs {
    /// Only this device
    #[arg(long, value_name = "NAME")]
    pub device: Option<String>,
    /// Only this storage policy
    #[arg(long, value_name = "NAME")]
    pub policy: Option<String>,
    /// Only this object, by its name or its hash
    #[arg(long, value_name = "ACCOUNT/CONTAINER/OBJECT")]
    pub object: Option<String>,
}

impl SelectionArgs {
    pub(super) fn selection(&self) -> Selection {
        Selection {
            device: self.device.clone(),
            policy: self.policy.clone(),
            object: self.object.clone(),
        }
    }
}
