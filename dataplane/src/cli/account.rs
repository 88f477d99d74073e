//! `spinetail account deleted` and `undelete`.

use anyhow::{anyhow, bail, ensure};
use serde::Serialize;
use spinetail_client::internal::{Answers, ListingName, Replicas};
use spinetail_protocol::Timestamp;
use spinetail_protocol::call::{Call, Remnant, State};
use spinetail_ring::RingId;
use spinetail_runtime::clock;

use crate::cli::common::args::name::Name;
use crate::cli::common::args::{Cluster, Format};
use crate::cli::common::remnants::Remnants;
use crate::cli::common::terminal::output::Output;
use crate::cli::common::terminal::table::{Table, bytes, iso_seconds, number, span};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// List the deleted accounts that the cluster still has, and since when
    Deleted(DeletedArgs),
    /// Restore a deleted account with its metadata, unless reaping has begun
    Undelete(UndeleteArgs),
}

impl Command {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Deleted(args) => deleted(args).await,
            Self::Undelete(args) => undelete(args).await,
        }
    }
}

#[derive(clap::Args)]
#[command(
    after_help = "Exits with 1 if a device could not be asked.\n\nExample:\n  spinetail account deleted --json"
)]
pub(crate) struct DeletedArgs {
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    cluster: Cluster,
}

#[derive(Serialize)]
struct Deleted {
    account: String,
    /// `waiting`, `reaping` or `empty`.
    state: &'static str,
    deleted_at: Timestamp,
    containers: u64,
    bytes: u64,
}

async fn deleted(args: DeletedArgs) -> anyhow::Result<()> {
    let remnants =
        Remnants::find(&args.cluster.client()?.on_replication_network(), RingId::Account).await?;
    let describe = |it: &Remnant| {
        let state = if it.rows == 0 {
            "empty"
        } else if it.reaping_has_begun {
            "reaping"
        } else {
            "waiting"
        };
        Deleted {
            account: it.account.clone(),
            state,
            deleted_at: it.at,
            containers: it.rows,
            bytes: it.bytes,
        }
    };
    let mut accounts: Vec<_> = remnants.found.values().map(describe).collect();
    accounts.sort_by_key(|account| account.deleted_at);
    let table = Table::new(&["ACCOUNT", "STATE", "DELETED (UTC)"], &["AGO", "CONTAINERS", "SIZE"]);
    let cells = |it: &Deleted| {
        let ago = span(clock::now().since(it.deleted_at).as_secs_f64());
        vec![
            it.account.clone(),
            it.state.into(),
            iso_seconds(it.deleted_at),
            ago,
            number(it.containers),
            bytes(it.bytes),
        ]
    };
    args.format.print(&accounts, table, cells, "No account is deleted.")?;
    remnants.check_complete()
}

#[derive(clap::Args)]
#[command(
    after_help = "Set delay_reaping in [account-reaper] to leave time for this.\n\nExample:\n  spinetail account undelete AUTH_test"
)]
pub(crate) struct UndeleteArgs {
    /// The account to restore
    #[arg(value_name = "ACCOUNT")]
    name: Name,
    #[command(flatten)]
    cluster: Cluster,
}

/// Holds every replica before it restores any, so that no reaper can begin in between.
async fn undelete(UndeleteArgs { name, cluster }: UndeleteArgs) -> anyhow::Result<()> {
    ensure!(name.container.is_empty(), "{name} is no account; a container can't be undeleted");
    let client = cluster.client()?.on_replication_network();
    let replicas = Replicas::of(&client, &ListingName::new(&name.account, ""))?;
    let reaping =
        || anyhow!("can't undelete {name}: reaping has begun, so some of its data is gone");
    let require_all = |answers: Answers<Option<State>>| {
        if answers.failures().any(|failure| failure.is_refusal()) {
            return Err(reaping());
        }
        let states = answers.all().map_err(|error| {
            anyhow!(
                "can't undelete {name} on every replica: {error}; see that they run, then try again"
            )
        })?;
        Ok(states.into_iter().flatten().collect::<Vec<_>>())
    };
    let states = require_all(replicas.states().await)?;
    let Some(deleted_at) = states.iter().map(|state| state.history.deleted_at).max() else {
        bail!(
            "there is no account {name}; `spinetail account deleted` lists those that can be restored"
        );
    };
    ensure!(states.iter().any(|state| state.is_deleted), "{name} is not deleted");
    ensure!(!states.iter().any(|state| state.history.reaping_has_begun()), reaping());
    require_all(replicas.call(&Call::Hold {}).await)?;
    let at = clock::now().max(deleted_at.shifted(1).unwrap_or(deleted_at));
    require_all(replicas.call(&Call::Undelete { at }).await)?;
    Output::new().print(&format!(
        "Restored {name}. A proxy may answer 410 for it until its cache expires.\n"
    ))
}
