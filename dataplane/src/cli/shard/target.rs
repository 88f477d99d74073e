//! The container that a subcommand works on.

use anyhow::{anyhow, ensure};
use spinetail_client::internal::ListingName;
use spinetail_sharder::manage::{ContainerRanges, ManageError};

use crate::cli::common::args::Cluster;
use crate::cli::common::args::name::Name;

#[derive(clap::Args)]
pub(super) struct Target {
    /// The container
    #[arg(value_name = "ACCOUNT/CONTAINER")]
    pub name: Name,
    #[command(flatten)]
    cluster: Cluster,
}

impl Target {
    /// `action` is what an error says could not be done.
    pub(super) async fn read(&self, action: &str) -> anyhow::Result<ContainerRanges> {
        let name = &self.name;
        ensure!(
            !name.container.is_empty() && name.object.is_empty(),
            "{name} is no container; write it like AUTH_test/photos"
        );
        let client = self.cluster.client()?.on_replication_network();
        let ranges =
            ContainerRanges::read(&client, &ListingName::new(&name.account, &name.container)).await;
        ranges.map_err(|error| self.explain(action, &error))
    }

    pub(super) fn explain(&self, action: &str, error: &ManageError) -> anyhow::Error {
        anyhow!("can't {action} {}: {error}", self.name)
    }
}
