//! `spinetail export`: writes every device's databases first, and only then switches any over to them.

use std::collections::BTreeSet;

use futures::future::try_join_all;
use spinetail::config::ExpirerConfig;
use spinetail::state::Node;
use spinetail::telemetry::text::pluralize;
use spinetail_index::{Index, Inspector};
use spinetail_migrate::{DatabaseError, Databases, Export, Exported};
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::{Deadline, ObjectName, Timestamp};
use spinetail_ring::{EngineKind, RingId};
use spinetail_runtime::clock;

use crate::cli::common::args::ConfFiles;
use crate::cli::common::stopped_node::{DeviceListings, StoppedNode, is_damage};
use crate::cli::common::terminal::progress::progress_bar;

pub(super) fn run(files: &ConfFiles) -> anyhow::Result<()> {
    spinetail_runtime::try_block_on(export_node(&StoppedNode::load(files)?))?
}

async fn export_node(stopped: &StoppedNode) -> anyhow::Result<()> {
    export(stopped).await.map_err(|error| match error.downcast_ref() {
        Some(DatabaseError::Index(cause)) if is_damage(cause) => anyhow::anyhow!(
            "{cause}. Nothing was exported; serve until `spinetail run audit` and then \
             `spinetail run replicate` succeed on every node, and export again"
        ),
        _ => error,
    })
}

async fn export(stopped: &StoppedNode) -> anyhow::Result<()> {
    let indexes = try_join_all(stopped.device_listings.iter().map(open)).await?;
    for (index, _) in indexes.iter().flatten() {
        check_collected(index).await?;
    }
    let written = write_all(stopped, &indexes).await?;
    drop(indexes);
    for (listings, exported) in stopped.device_listings.iter().zip(written) {
        if !listings.databases.is_half_exported() {
            print_line!("{}: nothing to export", listings.name());
            continue;
        }
        let aside = listings.on_workers(Databases::switch_to_export).await?;
        let what = exported.map_or("an earlier export finished".into(), |it| {
            let Exported { databases, rows, deadlines } = it;
            let [databases, rows] = [pluralize(databases, "database"), pluralize(rows, "row")];
            format!("{databases} with {rows} exported, {} queued", pluralize(deadlines, "deadline"))
        });
        print_line!("{}: {what}; the index is now in {aside:?}", listings.name());
    }
    for policy in stopped.node.swift().policies.iter().filter(|it| it.engine == EngineKind::Packed)
    {
        print_line!(
            "Stock Swift can't read the packed policy {:?}. Before its object server starts here, \
             remove that diskfile_module from swift.conf and run `spinetail convert`.",
            policy.name
        );
    }
    check_mounted(&stopped.node)
}

/// This comes last, so that a dead disk does not hold the others up.
fn check_mounted(node: &Node) -> anyhow::Result<()> {
    let config = node.config();
    let servers = config.servers.iter().filter(|server| server.tier != Tier::Object);
    let missing: BTreeSet<_> = servers
        .flat_map(|server| {
            node.ring_devices(server).1.into_iter().map(|it| server.devices.join(it))
        })
        .collect();
    anyhow::ensure!(
        missing.is_empty(),
        "these devices of the rings are not mounted, and were not exported: {missing:?}; mount \
         them and run this again, or format them before Swift serves them"
    );
    Ok(())
}

/// Stock Swift has no collector, so the objects of a purged container would stay for good.
async fn check_collected(index: &Index) -> anyhow::Result<()> {
    let Some(retired) =
        index.retired_instances("", clock::now()).await.map_err(DatabaseError::from)?.pop()
    else {
        return Ok(());
    };
    anyhow::bail!(
        "{:?} still has the purged container {:?}; serve until `spinetail gc list` is empty, then \
         export. The collector needs every primary of that container to run spinetail, so take \
         over any that runs stock Swift, as one that was down during the purge may",
        index.path(),
        format!("{}/{}", retired.account, retired.container)
    )
}

/// The index, and when it was last served. `None` if there is nothing to write. Databases that the
/// index lacks must not be replaced, and those that a lost index had replaced must not come back.
async fn open(listings: &DeviceListings) -> Result<Option<(Index, Timestamp)>, DatabaseError> {
    let device = listings.device.path.clone();
    let workers = listings.device.workers.clone();
    let tier = listings.tier;
    let reclaim_age = listings.reclaim_age;
    let open = move |databases: &Databases| {
        if databases.is_half_exported() {
            return databases.check_export_is_current().map(|()| None);
        } else if !Index::exists(&device, tier) {
            return databases.unimported(reclaim_age).map(|_| None);
        }
        let last_served = databases.last_served()?;
        // Opening it for writing would replace a file that is missing or empty.
        drop(Inspector::open(&device, tier)?);
        let index = Index::open_strict(&device, tier, workers)?;
        databases.check_imported().map(|()| Some((index, last_served)))
    };
    listings.on_workers(open).await
}

async fn write_all(
    stopped: &StoppedNode,
    indexes: &[Option<(Index, Timestamp)>],
) -> anyhow::Result<Vec<Option<Exported>>> {
    let container_ring = &*stopped.node.rings.ring(RingId::Container)?;
    let config = &stopped.node.config();
    let server = config.server(Tier::Object).or(config.server(Tier::Container));
    let ExpirerConfig { delays, queue, .. } =
        &server.map(|server| server.expirer.clone()).unwrap_or_default();
    let reap_time = &|name: &ObjectName, at: Deadline| delays.reap_time(name, at);
    let bar = progress_bar(0, "exporting {spinner} {human_pos} rows in {elapsed}");
    let swift = stopped.node.swift();
    let progress = &|rows| bar.inc(rows);
    let exports: Vec<_> = (stopped.device_listings.iter().zip(indexes))
        .map(|(DeviceListings { databases, device, reclaim_age, .. }, index)| {
            let (index, last_served) = index.as_ref()?;
            let workers = &device.workers;
            let last_served = clock::now().min(*last_served);
            Some(Export {
                databases,
                index,
                workers,
                swift,
                container_ring,
                queue,
                reap_time,
                last_served,
                reclaim_age: *reclaim_age,
                progress,
            })
        })
        .collect();
    let writes = exports.iter().map(async |export| match export {
        // Once damage has stopped the index, the other reads of it fail without naming the cause.
        Some(export) => match export.write().await {
            Ok(exported) => Ok(Some(exported)),
            Err(error) => Err(export.index.failure().map_or(error, DatabaseError::Index)),
        },
        None => Ok(None),
    });
    let written = try_join_all(writes).await?;
    try_join_all(exports.iter().flatten().map(Export::commit)).await?;
    Ok(written)
}
