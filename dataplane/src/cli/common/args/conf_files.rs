//! The argument that names a node's configuration files.

use std::path::PathBuf;

use spinetail::config::Config;

#[derive(clap::Args)]
pub(crate) struct ConfFiles {
    /// Swift's object-, container- or account-server.conf, or a conf.d directory. A server may
    /// have a second file, as for a replication network
    #[arg(required = true, value_name = "CONF")]
    pub paths: Vec<PathBuf>,
}

impl ConfFiles {
    pub(crate) fn load(&self) -> anyhow::Result<Config> {
        Ok(Config::load(&self.paths)?)
    }
}
