//! `spinetail shard`: a container's shard ranges, read and changed through the rings.

mod compact;
mod enable;
mod find;
mod print;
mod repair;
mod show;
mod target;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Show a container's shard ranges, and how far each of its replicas has come
    Show(show::Args),
    /// Show the ranges into which a container would be split, and change nothing
    Find(find::Args),
    /// Have the sharders split a container, or one of its shards
    Enable(enable::Args),
    /// Have the sharders join small shards to their neighbours
    Compact(compact::Args),
    /// Close gaps between a container's shards, and have overlapping ones joined
    Repair(repair::Args),
}

impl Command {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Show(args) => show::run(args).await,
            Self::Find(args) => find::run(args).await,
            Self::Enable(args) => enable::run(args).await,
            Self::Compact(args) => compact::run(args).await,
            Self::Repair(args) => repair::run(args).await,
        }
    }
}
