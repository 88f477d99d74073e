//! `spinetail rm`.

use anyhow::{anyhow, ensure};
use spinetail_client::{Change, Error};

use crate::cli::common::args::Cluster;
use crate::cli::common::args::name::{self, Name};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  spinetail rm AUTH_test/photos/cat.jpg")]
pub(crate) struct Args {
    /// What to delete
    #[arg(value_name = name::ANY)]
    name: Name,
    /// Confirm the deletion of an account, with all that it holds
    #[arg(long)]
    yes: bool,
    #[command(flatten)]
    cluster: Cluster,
}

pub(super) async fn run(Args { name, yes, cluster }: Args) -> anyhow::Result<()> {
    let client = cluster.client()?;
    let change = Change::default();
    let failed = |error| name.explain("delete", &error);
    if name.container.is_empty() {
        ensure!(yes, "{name} is an account, and all that it holds would go with it; add --yes");
        client.account(&name.account).map_err(failed)?.delete(change).await.map_err(failed)?;
    } else if name.object.is_empty() {
        let container = client.container(&name.account, &name.container).map_err(failed)?;
        container.delete(change).await.map_err(|error| match error {
            Error::Conflict(_) => {
                anyhow!("can't delete {name}: it holds objects; delete them first")
            }
            error => failed(error),
        })?;
    } else {
        name.find(&client).await?.0.delete(change).await.map_err(failed)?;
    }
    Ok(())
}
