//! The arguments of commands that reach the cluster through its rings, with no proxy.

use std::path::PathBuf;
use std::time::Duration;

use spinetail_client::{Client, Freshness};

/// How long to wait for slow replicas. It is longer than in the jobs, because a write that is
/// still under way is cut off when this process exits.
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub(crate) struct Cluster {
    /// The directory that holds swift.conf and the rings
    #[arg(long, default_value = "/etc/swift", value_name = "DIR")]
    pub swift_dir: PathBuf,
}

impl Cluster {
    pub(crate) fn client(&self) -> anyhow::Result<Client> {
        let conf = self.swift_dir.join("swift.conf");
        anyhow::ensure!(
            conf.try_exists().unwrap_or(true),
            "there is no {conf:?}; name the directory of swift.conf and the rings with --swift-dir"
        );
        // A user who may read the rings may not be allowed to read the servers' files. The default
        // queue is then safe: our object servers redirect an entry that names the wrong one.
        let queue = spinetail::config::expirer_queue_in(&self.swift_dir).unwrap_or_default();
        Ok(Client::open(&self.swift_dir)?.with_patience(PATIENCE).with_expirer_queue(queue))
    }
}

#[derive(clap::Args)]
pub(crate) struct ReadOptions {
    #[command(flatten)]
    pub cluster: Cluster,
    /// Ask every replica and handoff, and fail unless most of the primaries answer
    #[arg(long)]
    pub newest: bool,
}

impl ReadOptions {
    pub(crate) fn client(&self) -> anyhow::Result<Client> {
        let freshness = if self.newest { Freshness::Newest } else { Freshness::default() };
        Ok(self.cluster.client()?.with_freshness(freshness))
    }
}
