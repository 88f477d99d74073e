//! `spinetail container purge`.

use std::io::{self, BufRead, Write};

use anyhow::{anyhow, bail, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use spinetail_client::Client;
use spinetail_client::internal::{ListingName, Replicas, RetiredInstance, ShardTree, retire};
use spinetail_protocol::call::State;
use spinetail_runtime::clock;

use crate::cli::common::args::Cluster;
use crate::cli::common::args::name::Name;
use crate::cli::common::terminal::output::Output;
use crate::cli::common::terminal::table::bytes;

const CONCURRENT_SHARDS: usize = 16;
/// Where Swift's older kinds of versioning keep old versions: in a container that others may share.
const ARCHIVES: [&str; 2] = ["X-Container-Sysmeta-Versions-Location", "X-Versions-Location"];

#[derive(clap::Args)]
#[command(
    after_help = "Its time does not depend on the number of objects, and it can't be undone. `spinetail gc list` shows the collector's progress.

Example:
  spinetail container purge AUTH_test/photos --yes"
)]
pub(crate) struct Args {
    /// The container to delete, with all of its objects
    #[arg(value_name = "ACCOUNT/CONTAINER")]
    name: Name,
    /// Don't ask
    #[arg(long)]
    yes: bool,
    #[command(flatten)]
    cluster: Cluster,
}

/// The fullest replica of a container that is in use.
async fn find(client: &Client, name: &ListingName) -> anyhow::Result<Option<State>> {
    Ok(ask_primaries(client, name).await?.0)
}

/// As [`find`], with the failure of each primary that did not answer.
async fn ask_primaries(
    client: &Client,
    name: &ListingName,
) -> anyhow::Result<(Option<State>, Vec<String>)> {
    let states = Replicas::of(client, name)?.states().await;
    if let Some(failure) = states.failures().find(|failure| failure.is_from_stock_server()) {
        bail!("can't purge {name}: {failure}; every replica must be on spinetail first");
    }
    let failures = states.failures().map(ToString::to_string).collect();
    let states = states
        .of_majority()
        .map_err(|error| anyhow!("can't purge {name}: {error}; check that those servers run"))?;
    let states: Vec<_> = states.into_iter().flatten().collect();
    let instance = states.iter().map(|state| state.history.instance).max().unwrap_or_default();
    let live =
        states.into_iter().filter(|state| !state.is_deleted && state.history.put_at > instance);
    Ok((live.max_by_key(|state| (state.history.put_at, state.rows)), failures))
}

/// A stock replica of a shard could not be retired, and would block the collector.
async fn check_shards(client: &Client, root: &ListingName) -> anyhow::Result<()> {
    let tree = ShardTree::of(client, root, &[]).await?;
    let ask = async |(shard, _): &(ListingName, _)| {
        let states = Replicas::of(client, shard)?.states().await;
        match states.failures().find(|failure| failure.is_from_stock_server()) {
            Some(failure) => bail!(
                "can't purge {root}: {failure}; every replica of its shards must be on spinetail first"
            ),
            None => Ok(()),
        }
    };
    stream::iter(&tree.shards).map(Ok).try_for_each_concurrent(CONCURRENT_SHARDS, ask).await
}

pub(super) async fn run(Args { name, yes, cluster }: Args) -> anyhow::Result<()> {
    ensure!(
        !name.container.is_empty() && name.object.is_empty(),
        "{name} is no container; write it like AUTH_test/photos"
    );
    let client = cluster.client()?.on_replication_network();
    let name = ListingName::new(&name.account, &name.container);
    ensure!(
        !name.is_in_shards_account(&client),
        "{name} is a shard, and holds only part of a container; purge its root instead"
    );
    let missing = || anyhow!("there is no container {name}; `spinetail ls` shows what there is");
    let (state, failures) = ask_primaries(&client, &name).await?;
    let mut state = state.ok_or_else(missing)?;
    for failure in failures {
        let _ = writeln!(
            io::stderr(),
            "warning: a primary did not answer: {failure}. The purge is not collected until that \
             one is back and runs spinetail, and until then `spinetail export` refuses"
        );
    }
    check_shards(&client, &name).await?;
    let mut instance = RetiredInstance { name: name.clone(), at: clock::now() };
    if !yes {
        ask(&describe(&client, &instance, &state).await?)?;
        state = find(&client, &name).await?.ok_or_else(missing)?;
    }
    // This host's clock may be behind the proxy's.
    instance.at = clock::now().max(state.history.put_at.shifted(1).unwrap_or_default());
    retire(&client, &instance, state.history.policy).await.map_err(|error| {
        anyhow!("the purge of {name} may be unfinished: {error}; what has begun is finished by replication and the collector")
    })?;
    // The collector would do this too, but until then the shards would take a successor's rows
    // from proxies that still have them cached.
    let _ = instance.retire_shards_of(&client, &instance).await;
    // The collector would do this too, but a successor should not show old versions until then.
    let versions = instance.versions();
    if let Ok(Some(state)) = find(&client, &versions.name).await {
        let _ = retire(&client, &versions, state.history.policy).await;
    }
    Output::new()
        .print(&format!("Purged {name}. The collector will delete its {}.\n", contents(&state)))
}

fn contents(state: &State) -> String {
    let plural = if state.rows == 1 { "" } else { "s" };
    format!("{} object{plural} ({})", state.rows, bytes(state.bytes))
}

async fn describe(
    client: &Client,
    instance: &RetiredInstance,
    state: &State,
) -> anyhow::Result<String> {
    let mut text = format!(
        "This deletes {} for good, in every zone, with:\n  its {}\n",
        instance.name,
        contents(state)
    );
    if let Some(versions) = find(client, &instance.versions().name).await? {
        text += &format!("  their versions: {}\n", contents(&versions));
    }
    if let Some(parts) = find(client, &instance.uploads()).await? {
        text += &format!(
            "  the S3 multipart uploads, finished or not, among the {} of {}\n",
            contents(&parts),
            instance.uploads()
        );
    }
    let archives = ARCHIVES.iter().filter_map(|name| state.history.metadata.get(*name));
    for (archive, _) in archives.filter(|(archive, _)| !archive.is_empty()) {
        text += &format!(
            "Its old versions in {archive:?} stay, since other containers may use that one.\n"
        );
    }
    Ok(text + "Segments in any other container stay.\n")
}

fn ask(description: &str) -> anyhow::Result<()> {
    Output::new().print(description)?;
    write!(io::stderr(), "Purge it? [y/N] ")?;
    let answer = io::stdin().lock().lines().next().transpose()?.unwrap_or_default();
    let is_agreed = ["y", "yes"].iter().any(|yes| answer.trim().eq_ignore_ascii_case(yes));
    ensure!(is_agreed, "nothing was purged; answer y, or add --yes");
    Ok(())
}
