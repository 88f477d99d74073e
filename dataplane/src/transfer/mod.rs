//! `put`, `get`, `ls`, `stat` and `rm`: the cluster through its rings, with no proxy.

mod get;
pub(crate) mod ls;
pub(crate) mod name;
mod partial;
mod put;
mod rm;
mod stat;

use std::path::PathBuf;
use std::time::Duration;

use spinetail_client::{Client, Freshness};

pub(crate) use self::put::find_policy;
use crate::terminal::output::Closed;

/// Longer than a job's, since a slow replica's write ends with this process.
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Store an object, or create a container or an account
    Put(put::Args),
    /// Read an object
    Get(get::Args),
    /// List an account's containers, or a container's objects
    Ls(ls::Args),
    /// Describe an account, a container or an object
    Stat(stat::Args),
    /// Delete an object, an empty container or an account
    Rm(rm::Args),
}

impl Command {
    pub(crate) fn run(self) -> anyhow::Result<()> {
        let outcome = spinetail_runtime::try_block_on(async {
            match self {
                Self::Put(args) => put::run(args).await,
                Self::Get(args) => get::run(args).await,
                Self::Ls(args) => ls::run(args).await,
                Self::Stat(args) => stat::run(args).await,
                Self::Rm(args) => rm::run(args).await,
            }
        })?;
        outcome.or_else(|error| if error.is::<Closed>() { Ok(()) } else { Err(error) })
    }
}

#[derive(clap::Args)]
pub(crate) struct Cluster {
    /// The directory that holds swift.conf and the rings
    #[arg(long, default_value = "/etc/swift", value_name = "DIR")]
    swift_dir: PathBuf,
}

impl Cluster {
    pub(crate) fn client(&self) -> anyhow::Result<Client> {
        let conf = self.swift_dir.join("swift.conf");
        anyhow::ensure!(
            conf.try_exists().unwrap_or(true),
            "there is no {conf:?}; name the directory of swift.conf and the rings with --swift-dir"
        );
        // Whoever may use the rings need not be allowed to read the servers' files. An object
        // server of ours puts an entry right that was meant for the wrong queue.
        let queue = crate::config::expirer_queue_in(&self.swift_dir).unwrap_or_default();
        Ok(Client::open(&self.swift_dir)?.with_patience(PATIENCE).with_expirer_queue(queue))
    }
}

#[derive(clap::Args)]
struct Reading {
    #[command(flatten)]
    cluster: Cluster,
    /// Ask every replica and handoff, and fail unless most of the primaries answer
    #[arg(long)]
    newest: bool,
}

impl Reading {
    fn client(&self) -> anyhow::Result<Client> {
        let freshness = if self.newest { Freshness::Newest } else { Freshness::default() };
        Ok(self.cluster.client()?.with_freshness(freshness))
    }
}
