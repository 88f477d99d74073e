//! The commands about what has been deleted: `account`, `container`, `gc` and `sync`.

mod accounts;
mod gc;
mod purge;
mod remnants;
mod stale;
mod sync_status;

use serde::Serialize;

use crate::terminal::output::{Closed, Output};
use crate::terminal::table::Table;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// List deleted accounts, or bring one back
    #[command(subcommand, after_help = "Example:\n  spinetail account deleted")]
    Account(AccountCommand),
    /// Delete a container with all that it holds, or look for what a purge has left
    #[command(subcommand, after_help = "Example:\n  spinetail container purge AUTH_test/photos")]
    Container(ContainerCommand),
    /// Watch the collector of purged containers
    #[command(subcommand, after_help = "Example:\n  spinetail gc list")]
    Gc(GcCommand),
    /// Watch the sync between zones
    #[command(
        subcommand,
        after_help = "Example:\n  spinetail sync status /etc/swift/container-server.conf"
    )]
    Sync(SyncCommand),
}

#[derive(clap::Subcommand)]
pub(crate) enum AccountCommand {
    /// List the deleted accounts that the cluster still has, and since when
    Deleted(accounts::DeletedArgs),
    /// Restore a deleted account with its metadata, unless reaping has begun
    Undelete(accounts::UndeleteArgs),
}

#[derive(clap::Subcommand)]
pub(crate) enum ContainerCommand {
    /// Free a container's name at once, and have the collector delete its objects
    Purge(purge::Args),
    /// Find retired instances that the collector does not know of
    #[command(subcommand, after_help = "Example:\n  spinetail container stale-instances list")]
    StaleInstances(stale::Command),
}

#[derive(clap::Subcommand)]
pub(crate) enum GcCommand {
    /// List the containers that wait for the collector, and how far it has come
    List(gc::Args),
}

#[derive(clap::Subcommand)]
pub(crate) enum SyncCommand {
    /// Show how far this zone is behind each peer, and each peer behind it
    Status(sync_status::Args),
}

impl Command {
    pub(crate) fn run(self) -> anyhow::Result<()> {
        let outcome = spinetail_runtime::try_block_on(async {
            match self {
                Self::Account(AccountCommand::Deleted(args)) => accounts::deleted(args).await,
                Self::Account(AccountCommand::Undelete(args)) => accounts::undelete(args).await,
                Self::Container(ContainerCommand::Purge(args)) => purge::run(args).await,
                Self::Container(ContainerCommand::StaleInstances(command)) => command.run().await,
                Self::Gc(GcCommand::List(args)) => gc::list(args).await,
                Self::Sync(SyncCommand::Status(args)) => sync_status::run(args).await,
            }
        })?;
        outcome.or_else(|error| if error.is::<Closed>() { Ok(()) } else { Err(error) })
    }
}

#[derive(clap::Args)]
pub(crate) struct Format {
    /// Print a JSON array
    #[arg(long)]
    json: bool,
}

impl Format {
    /// `empty` is what people read if there are no `items`.
    fn print<T: Serialize>(
        &self,
        items: &[T],
        mut table: Table,
        cells: impl Fn(&T) -> Vec<String>,
        empty: &str,
    ) -> anyhow::Result<()> {
        items.iter().for_each(|item| table.push(cells(item)));
        let text = match items {
            _ if self.json => Output::json(&items)?,
            [] => empty.into(),
            _ => table.render().trim().into(),
        };
        Output::new().print(&(text + "\n"))
    }
}
