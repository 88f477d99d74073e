//! `spinetail gc list`.

use anyhow::anyhow;
use serde::Serialize;
use spinetail_client::internal::{QueueEntry, RetiredInstance};
use spinetail_protocol::Timestamp;

use crate::cli::common::args::{Cluster, Format};
use crate::cli::common::terminal::table::{Table, iso_seconds, number, or_none};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// List the containers that wait for the collector, and how far it has come
    List(Args),
}

impl Command {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        match self {
            Self::List(args) => list(args).await,
        }
    }
}

#[derive(clap::Args)]
#[command(after_help = "Example:\n  spinetail gc list --json")]
pub(crate) struct Args {
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    cluster: Cluster,
}

#[derive(Serialize)]
struct Waiting {
    account: String,
    container: String,
    retired_at: Timestamp,
    objects: u64,
    /// `None` if no replica is in reach.
    objects_left: Option<u64>,
}

async fn list(args: Args) -> anyhow::Result<()> {
    let client = args.cluster.client()?.on_replication_network();
    let mut entries = Vec::new();
    for shard in RetiredInstance::list(&client).shards()? {
        let describe = async |notes: Vec<QueueEntry>| {
            for (note, instance) in
                notes.iter().filter_map(|note| Some((note, RetiredInstance::from_entry(note)?)))
            {
                let objects_left = instance.objects_left(&client).await.ok();
                let account = instance.name.account;
                let container = instance.name.container;
                let objects = note.count.max(objects_left.unwrap_or(0));
                entries.push(Waiting {
                    account,
                    container,
                    retired_at: instance.at,
                    objects,
                    objects_left,
                });
            }
        };
        let read = shard.for_each_page(describe).await;
        read.map_err(|error| {
            anyhow!("can't read the collector's list: {error}; check that those servers run")
        })?;
    }
    entries.sort_by_key(|entry| entry.retired_at);
    let table = Table::new(&["CONTAINER", "RETIRED (UTC)"], &["OBJECTS", "LEFT", "DONE"]);
    let cells = |it: &Waiting| {
        let done = |left: u64| {
            format!("{}%", (100 * (it.objects - left)).checked_div(it.objects).unwrap_or(100))
        };
        let name = format!("{}/{}", it.account, it.container);
        vec![
            name,
            iso_seconds(it.retired_at),
            number(it.objects),
            or_none(it.objects_left, number),
            or_none(it.objects_left, done),
        ]
    };
    args.format.print(&entries, table, cells, "Nothing waits for the collector.")
}
