//! `spinetail container`: purging a container, and finding what a purge has left.

mod purge;
mod stale_instances;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Free a container's name at once, and have the collector delete its objects
    Purge(purge::Args),
    /// Find retired instances that the collector does not know of
    #[command(subcommand, after_help = "Example:\n  spinetail container stale-instances list")]
    StaleInstances(stale_instances::Command),
}

impl Command {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Purge(args) => purge::run(args).await,
            Self::StaleInstances(command) => command.run().await,
        }
    }
}
