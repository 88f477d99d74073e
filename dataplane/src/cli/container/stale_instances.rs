//! `spinetail container stale-instances`: retired instances that are not on the collector's list.
//!
//! A node lists its own at each `gc` pass, so these are young, or lie where that job does not run.

use anyhow::anyhow;
use serde::Serialize;
use spinetail_auditor::Collector;
use spinetail_client::Client;
use spinetail_client::internal::{Replicas, RetiredInstance};
use spinetail_protocol::Timestamp;
use spinetail_ring::RingId;
use spinetail_runtime::Tally;

use crate::cli::common::args::{Cluster, Format};
use crate::cli::common::remnants::Remnants;
use crate::cli::common::terminal::output::Output;
use crate::cli::common::terminal::table::{Table, iso_seconds, number};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// List them
    #[command(
        after_help = "Exits with 1 if a device could not be asked.\n\nExample:\n  spinetail container stale-instances list --json"
    )]
    List {
        #[command(flatten)]
        format: Format,
        #[command(flatten)]
        cluster: Cluster,
    },
    /// Delete them and their objects, but for any that a successor might own
    #[command(
        after_help = "Whatever it leaves goes on the collector's list. It is safe in any zone at any time.\n\nExample:\n  spinetail container stale-instances rm"
    )]
    Rm(Cluster),
}

#[derive(Serialize)]
struct Stale {
    account: String,
    container: String,
    retired_at: Timestamp,
    objects: u64,
    /// Whether the name is in use again.
    has_successor: bool,
}

async fn find(client: &Client) -> anyhow::Result<(Vec<(RetiredInstance, u64)>, Remnants)> {
    let remnants = Remnants::find(client, RingId::Container).await?;
    let mut stale = Vec::new();
    for ((name, at), remnant) in &remnants.found {
        let instance = RetiredInstance { name: name.clone(), at: *at };
        let is_listed = instance
            .is_listed(client)
            .await
            .map_err(|error| anyhow!("can't read the collector's list: {error}"))?;
        stale.extend((!is_listed).then_some((instance, remnant.rows)));
    }
    Ok((stale, remnants))
}

impl Command {
    pub(super) async fn run(self) -> anyhow::Result<()> {
        let (Self::List { cluster, .. } | Self::Rm(cluster)) = &self;
        let client = cluster.client()?.on_replication_network();
        let (stale, remnants) = find(&client).await?;
        match self {
            Self::List { format, .. } => list(&client, stale, &format).await?,
            Self::Rm(_) => remove(&client, stale).await?,
        }
        remnants.check_complete()
    }
}

async fn list(
    client: &Client,
    stale: Vec<(RetiredInstance, u64)>,
    format: &Format,
) -> anyhow::Result<()> {
    let mut described = Vec::new();
    for (RetiredInstance { name, at }, objects) in stale {
        let states = Replicas::of(client, &name)?.states().await;
        let has_successor =
            states.given().flatten().any(|it| it.history.put_at > at.max(it.history.instance));
        described.push(Stale {
            account: name.account,
            container: name.container,
            retired_at: at,
            objects,
            has_successor,
        });
    }
    let cells = |it: &Stale| {
        let successor = if it.has_successor { "yes" } else { "no" };
        vec![
            format!("{}/{}", it.account, it.container),
            iso_seconds(it.retired_at),
            successor.into(),
            number(it.objects),
        ]
    };
    format.print(
        &described,
        Table::new(&["CONTAINER", "RETIRED (UTC)", "SUCCESSOR"], &["OBJECTS"]),
        cells,
        "No instance is stale.",
    )
}

async fn remove(client: &Client, stale: Vec<(RetiredInstance, u64)>) -> anyhow::Result<()> {
    // Only the nodes know the other zones, in which a successor may have been made.
    let collector = Collector::new(client, None);
    let output = Output::new();
    for (instance, objects) in &stale {
        let name = &instance.name;
        instance
            .enlist(client, *objects)
            .await
            .map_err(|error| anyhow!("can't list {name} for the collector: {error}"))?;
        let outcome = match collector.collect(instance, &mut Tally::default()).await {
            Ok(()) => "removed",
            Err(_) => "left to the collector, which first asks whether a successor owns any of it",
        };
        output.print(&format!("{name} of {}: {outcome}\n", iso_seconds(instance.at)))?;
    }
    if stale.is_empty() { output.print("No instance is stale.\n") } else { Ok(()) }
}
