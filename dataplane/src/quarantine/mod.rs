//! `spinetail quarantine`: listing the objects that were set aside, and putting sound ones back.

mod list;
mod restore;
pub(crate) mod restoring;

use std::sync::Arc;

use anyhow::{anyhow, ensure};
use serde::{Deserialize, Serialize};
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::{HashSalt, NameHash, ObjectName};

use crate::config::{Config, ServerConfig};
use crate::drives::{Drive, Drives};
use crate::terminal::output::Closed;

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
#[derive(Clone, clap::Args, Serialize, Deserialize)]
pub(crate) struct Selection {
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

impl Selection {
    fn drives(&self, drives: &Drives, server: &ServerConfig) -> anyhow::Result<Vec<Arc<Drive>>> {
        let mut drives = drives.all(server);
        drives.retain(|it| self.device.as_ref().is_none_or(|name| name == it.name.as_str()));
        ensure!(!drives.is_empty(), "no such device is in service under {:?}", server.devices);
        Ok(drives)
    }

    fn hash(&self, salt: &HashSalt) -> anyhow::Result<Option<NameHash>> {
        let parse = |text: &String| {
            let name = ObjectName::parse(&format!("/{}", text.trim_start_matches('/')));
            NameHash::from_hex(text).or(name.map(|name| name.hash(salt))).ok_or_else(|| {
                anyhow!("--object {text:?} is neither ACCOUNT/CONTAINER/OBJECT nor a hash")
            })
        };
        self.object.as_ref().map(parse).transpose()
    }
}

fn object_server(config: &Config) -> anyhow::Result<&ServerConfig> {
    config.server(Tier::Object).ok_or(anyhow!("name the object server's file"))
}
