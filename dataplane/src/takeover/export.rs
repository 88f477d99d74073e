//! `spinetail export`: no device changes over until the databases of all are written.

use futures::future::try_join_all;
use spinetail_index::Index;
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::{Deadline, ObjectName};
use spinetail_repair::{DatabaseError, Databases, Export, Exported};
use spinetail_ring::{EngineKind, RingId};
use spinetail_runtime::clock;

use super::{Shelf, Site, progress_bar};

pub(super) async fn run(site: &Site) -> anyhow::Result<()> {
    let indexes = try_join_all(site.shelves.iter().map(open)).await?;
    for index in indexes.iter().flatten() {
        check_collected(index).await?;
    }
    let written = write_all(site, &indexes).await?;
    drop(indexes);
    for (shelf, exported) in site.shelves.iter().zip(written) {
        if !shelf.databases.is_half_exported() {
            println!("{}: nothing to export", shelf.name());
            continue;
        }
        let aside = shelf.on_workers(Databases::switch_to_export).await?;
        let what = exported.map_or("an earlier export finished".into(), |it| {
            let Exported { databases, rows, deadlines } = it;
            format!("{databases} databases with {rows} rows exported, {deadlines} deadlines queued")
        });
        println!("{}: {what}; the index is now in {aside:?}", shelf.name());
    }
    for policy in site.rings.conf().policies.iter().filter(|it| it.engine == EngineKind::Packed) {
        println!(
            "Stock Swift can't read the packed policy {:?}. Before its object server starts here, \
             remove that diskfile_module from swift.conf and run `spinetail convert`.",
            policy.name
        );
    }
    Ok(())
}

/// Stock Swift has no collector, so the objects of a purged container would stay for good.
async fn check_collected(index: &Index) -> anyhow::Result<()> {
    let Some(retired) = index.retired_instances("", clock::now()).await?.pop() else {
        return Ok(());
    };
    anyhow::bail!(
        "{:?} still has the purged container {:?}; serve until `spinetail gc list` is empty, then export",
        index.path(),
        format!("{}/{}", retired.account, retired.container)
    )
}

/// `None` if there is nothing to write. Databases that the index lacks must not be replaced.
async fn open(shelf: &Shelf) -> Result<Option<Index>, DatabaseError> {
    let (device, tier, workers) =
        (shelf.drive.path.clone(), shelf.tier, shelf.drive.workers.clone());
    let open = move |databases: &Databases| {
        if databases.is_half_exported() || !Index::exists(&device, tier) {
            return Ok(None);
        }
        let index = Index::open(&device, tier, workers)?;
        databases.check_imported().map(|()| Some(index))
    };
    shelf.on_workers(open).await
}

async fn write_all(
    site: &Site,
    indexes: &[Option<Index>],
) -> anyhow::Result<Vec<Option<Exported>>> {
    let (container_ring, now) = (&*site.rings.ring(RingId::Container)?, clock::now());
    let delays = site.config.server(Tier::Object).map(|server| server.audit.delays.clone());
    let delays = delays.unwrap_or_default();
    let is_gone = &|name: &ObjectName, at: Deadline| delays.reap_time(name, at).has_passed(now);
    let bar = progress_bar(0, "exporting {spinner} {human_pos} rows in {elapsed}");
    let (swift, progress) = (site.rings.conf(), &|rows| bar.inc(rows));
    let exports: Vec<_> = (site.shelves.iter().zip(indexes))
        .map(|(Shelf { databases, drive, .. }, index)| {
            let (index, workers) = (index.as_ref()?, &drive.workers);
            Some(Export { databases, index, workers, swift, container_ring, is_gone, progress })
        })
        .collect();
    let writes = exports.iter().map(async |export| match export {
        Some(export) => export.write().await.map(Some),
        None => Ok(None),
    });
    let written = try_join_all(writes).await?;
    try_join_all(exports.iter().flatten().map(Export::commit)).await?;
    Ok(written)
}
