//! `spinetail locate`: asks each device that a ring names for a name what it has.

mod replica_status;

use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use serde::Serialize;
use spinetail::config::chosen_policies;
use spinetail_client::internal::{ListingName, Replicas};
use spinetail_client::{Client, Pool, Timeouts, backend_target};
use spinetail_protocol::http::{Method, RequestHead};
use spinetail_protocol::path::quote;
use spinetail_protocol::shard::{ShardRange, ShardState, merge_ranges};
use spinetail_protocol::{Headers, NameHash, Partition, header};
use spinetail_ring::{EngineKind, Policy, RingDevice, RingId};
use spinetail_runtime::clock;

use self::replica_status::{ReplicaStatus, State};
use crate::cli::common::args::Cluster;
use crate::cli::common::args::name::{self, Name};
use crate::cli::common::terminal::output::Output;
use crate::cli::common::terminal::table::{Table, or_none};
use crate::cli::common::verdict::Verdict;

const TIMEOUTS: Timeouts =
    Timeouts { connect: Duration::from_secs(2), silence: Duration::from_secs(5) };
const CONCURRENT_REQUESTS: usize = 64;
const CONCURRENT_SHARDS: usize = 8;

#[derive(clap::Args)]
#[command(
    after_help = "Exits with 0 if every primary has the same and no handoff has anything; with 3 if they \
    differ or a primary gave no answer; with 4 if they agree that it is missing, deleted or expired. \
    A container's shards count as part of it.\n\n\
    Example:\n  spinetail locate AUTH_test/photos/cat.jpg"
)]
pub(crate) struct Args {
    /// What to look for
    #[arg(value_name = name::ANY)]
    name: Name,
    /// Look for an object under this storage policy, and not under its container's
    #[arg(long, value_name = "NAME")]
    policy: Option<String>,
    /// Ask every handoff, and not only as many as there are primaries
    #[arg(long)]
    all: bool,
    /// Print a JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    cluster: Cluster,
}

/// Where one ring puts a name.
#[derive(Serialize)]
struct Placement {
    ring: String,
    policy: Option<String>,
    partition: u32,
    /// Below a device, for an object.
    directory: Option<String>,
    replicas: Vec<Replica>,
}

#[derive(Serialize)]
struct Replica {
    primary: bool,
    server: String,
    device: String,
    region: u32,
    zone: u32,
    #[serde(flatten)]
    status: ReplicaStatus,
    /// How it differs from what replication will make of it.
    flaw: Option<&'static str>,
}

/// One shard of a container, and where it is.
#[derive(Serialize)]
struct Shard {
    name: String,
    lower: String,
    upper: String,
    state: &'static str,
    #[serde(flatten)]
    placement: Placement,
}

/// The search for one name: the one that was asked for, or a shard's.
struct Search<'a> {
    args: &'a Args,
    client: &'a Client,
    pool: &'a Pool,
    path: String,
}

pub(super) async fn run(args: &Args) -> anyhow::Result<Verdict> {
    let name = &args.name;
    let client = args.cluster.client()?;
    let output = Output::new();
    let search = Search { args, client: &client, pool: &Pool::default(), path: name.path() };
    let hash = search.hash();
    let placements = search.everywhere().await?;
    let replicas = || placements.iter().flat_map(|placement| &placement.replicas);
    let is_object = !name.object.is_empty();
    let shards = if is_object || replicas().any(|replica| replica.status.has_shards()) {
        search.shards().await?
    } else {
        Vec::new()
    };
    // An object's shard is shown for its row, and is no part of the object.
    let has_flawed_shard = !is_object && shards.iter().any(|shard| shard.problem().is_some());
    let (verdict, summary) = if has_flawed_shard || replicas().any(|it| it.flaw.is_some()) {
        (
            Verdict::Problem,
            "Not every replica is as it should be. `spinetail run replicate` mends those that can be reached.",
        )
    } else if replicas().any(|replica| replica.status.state == State::Present) {
        (Verdict::Healthy, "Every primary has it, and they agree.")
    } else {
        (Verdict::Absent, "No device has it to serve.")
    };
    output.print(&if args.json {
        let found = serde_json::json!({"name": name.path(), "hash": hash.to_string(), "placements": placements, "shards": shards});
        Output::json(&found)? + "\n"
    } else {
        let placements: String = placements.iter().map(Placement::render).collect();
        let shards = render_shards(&shards, is_object);
        format!("{} has the hash {hash}\n{placements}{shards}\n{summary}\n", output.text(&name.path()))
    })?;
    Ok(verdict)
}

impl Search<'_> {
    fn hash(&self) -> NameHash {
        self.client.rings().conf().salt.hash(&[&self.path])
    }

    /// A container's shards, or the one that takes an object's row.
    async fn shards(&self) -> anyhow::Result<Vec<Shard>> {
        let Name { account, container, object } = &self.args.name;
        let root = ListingName::new(account, container);
        let query = match &**object {
            "" => String::new(),
            object => format!("states=updating&includes={}", quote(object)),
        };
        let client = self.client.clone().with_timeouts(TIMEOUTS);
        // An object can be located without a container ring.
        let Ok(replicas) = Replicas::of(&client, &root) else { return Ok(Vec::new()) };
        let listings = replicas.get_ranges(&query).await.0.into_iter().flatten().flatten();
        let mut ranges = merge_ranges(listings.flat_map(|listing| listing.ranges));
        ranges.retain(|range| ListingName::of_range(range) != root);
        let locate = async |range: ShardRange| {
            let search = Search { path: range.name.clone(), ..*self };
            Ok(Shard {
                placement: search.in_ring(RingId::Container, None).await?,
                name: range.name,
                lower: range.bounds.lower,
                upper: range.bounds.upper,
                state: range.state.name(),
            })
        };
        stream::iter(ranges).map(locate).buffered(CONCURRENT_SHARDS).try_collect().await
    }

    async fn everywhere(&self) -> anyhow::Result<Vec<Placement>> {
        let Args { name, policy, .. } = self.args;
        if name.object.is_empty() {
            anyhow::ensure!(policy.is_none(), "--policy is for objects; leave it out");
            let ring = if name.container.is_empty() { RingId::Account } else { RingId::Container };
            return Ok(vec![self.in_ring(ring, None).await?]);
        }
        let mut policies = chosen_policies(self.client.rings().conf(), policy.as_deref())?;
        if policies.len() > 1 {
            match name.find(self.client).await {
                Ok((_, index)) => policies.retain(|policy| policy.index == index),
                Err(error) => print_error!("spinetail: looking under every policy, as we {error}"),
            }
        }
        let mut placements = Vec::new();
        for policy in policies {
            placements.push(self.in_ring(RingId::Object(policy.index), Some(policy)).await?);
        }
        Ok(placements)
    }

    async fn in_ring(&self, id: RingId, policy: Option<&Policy>) -> anyhow::Result<Placement> {
        let ring = self.client.rings().ring(id)?;
        let hash = self.hash();
        let partition = ring.partition(&hash);
        let primaries = ring.primaries(partition);
        let handoffs =
            ring.handoffs(partition).take(if self.args.all { usize::MAX } else { primaries.len() });
        let devices = primaries.iter().copied().chain(handoffs).enumerate();
        let ask = async |(position, device): (usize, &RingDevice)| Replica {
            primary: position < primaries.len(),
            server: device.address.to_string(),
            device: device.name.clone(),
            region: device.region,
            zone: device.zone,
            status: self.ask(device, partition, policy).await,
            flaw: None,
        };
        let mut replicas: Vec<_> =
            stream::iter(devices).map(ask).buffered(CONCURRENT_REQUESTS).collect().await;
        let statuses: Vec<_> = replicas.iter().map(|replica| &replica.status).collect();
        let fragments = policy.and_then(|it| it.coding.as_ref()).map(|it| it.unique_fragments());
        for (at, flaw) in
            replica_status::flaws(&statuses, primaries.len(), fragments).into_iter().enumerate()
        {
            replicas[at].flaw = flaw;
        }
        let directory = policy.map(|policy| match policy.engine {
            EngineKind::Packed => policy.index.qualify("packed"),
            EngineKind::Fs => {
                format!("{}/{partition}/{}/{hash}", policy.index.qualify("objects"), hash.suffix())
            }
        });
        let policy = policy.map(|policy| policy.name.clone());
        Ok(Placement { ring: id.file_name(), policy, partition: partition.0, directory, replicas })
    }

    async fn ask(
        &self,
        device: &RingDevice,
        partition: Partition,
        policy: Option<&Policy>,
    ) -> ReplicaStatus {
        let target = backend_target(&device.name, partition, &[&self.path]);
        let head = async |headers| {
            let head = RequestHead::new(Method::Head, target.clone(), headers);
            match self.pool.request(&device.address, head, Bytes::new(), TIMEOUTS).await {
                Ok(reply) if policy.is_some() => ReplicaStatus::of_object(&reply, clock::now()),
                Ok(reply) => ReplicaStatus::of_listing(&reply),
                Err(error) => ReplicaStatus::unknown(State::Unreachable, error.source),
            }
        };
        let Some(policy) = policy else { return head(Headers::new()).await };
        // As a replicator, we are shown what has expired.
        let headers = Headers::new()
            .with(header::REPLICATION, "true")
            .with_display(header::POLICY_INDEX, policy.index);
        match head(headers.clone()).await {
            found if found.state == State::Missing && policy.coding.is_some() => {
                head(headers.with(header::FRAGMENT_PREFERENCES, "[]")).await
            }
            found => found,
        }
    }
}

impl Shard {
    /// A range that is only found has no container yet.
    fn problem(&self) -> Option<&'static str> {
        let replicas = &self.placement.replicas;
        let is_missing = self.state != ShardState::Found.name()
            && !replicas.iter().any(|replica| replica.status.state == State::Present);
        replicas.iter().find_map(|replica| replica.flaw).or(is_missing.then_some("missing"))
    }
}

fn render_shards(shards: &[Shard], is_object: bool) -> String {
    if shards.is_empty() {
        return String::new();
    }
    let mut table = Table::new(&["SHARD", "ABOVE", "UP TO", "STATE", "PRIMARIES", "REPLICAS"], &[]);
    for shard in shards {
        let primaries = shard.placement.replicas.iter().filter(|replica| replica.primary);
        let primaries = Vec::from_iter(primaries.map(|it| format!("{}/{}", it.server, it.device)));
        table.push([
            shard.name.clone(),
            shard.lower.clone(),
            shard.upper.clone(),
            shard.state.into(),
            primaries.join(" "),
            shard.problem().unwrap_or("agree").into(),
        ]);
    }
    let title = if is_object { "its row belongs in this shard" } else { "its shards" };
    format!("\n{title}{}", table.render())
}

impl Placement {
    fn render(&self) -> String {
        let mut table =
            Table::new(&["ROLE", "SERVER", "DEVICE", "ZONE", "STATE", "TIMESTAMP", "DETAILS"], &[]);
        for replica in &self.replicas {
            let state = format!("{:?}", replica.status.state).to_lowercase();
            table.push([
                if replica.primary { "primary" } else { "handoff" }.into(),
                replica.server.clone(),
                replica.device.clone(),
                format!("r{}z{}", replica.region, replica.zone),
                replica
                    .flaw
                    .filter(|flaw| *flaw != replica_status::UNKNOWN)
                    .map_or(state.clone(), |flaw| format!("{state}, {flaw}")),
                or_none(replica.status.timestamp.as_ref(), String::clone),
                replica.status.details(),
            ]);
        }
        let policy = self.policy.as_ref().map_or(String::new(), |name| format!(" (policy {name})"));
        let directory =
            self.directory.as_ref().map_or(String::new(), |path| format!(", in {path}"));
        format!(
            "\npartition {} of {}{policy}{directory}{}",
            self.partition,
            self.ring,
            table.render()
        )
    }
}
