//! `spinetail import`: all devices side by side, once it is known that no container is sharded.

use std::cell::Cell;
use std::future::ready;

use anyhow::ensure;
use futures::future::{join_all, try_join_all};
use futures::{StreamExt, stream};
use indicatif::ProgressBar;
use spinetail::telemetry::text::so_many;
use spinetail_migrate::{DatabaseError, DatabaseFile, Import, Ledger};
use spinetail_protocol::constraints::Tier;

use super::stopped_node::{Shelf, Site, is_damage};
use crate::cli::args::ConfFiles;
use crate::cli::terminal::progress::progress_bar;

/// Small databases would otherwise each wait for their own syncs.
const DATABASES_IN_FLIGHT: usize = 16;

#[derive(Default)]
struct Imported {
    databases: u64,
    rows: u64,
    failures: u64,
}

pub(super) fn run(files: &ConfFiles) -> anyhow::Result<()> {
    spinetail_runtime::try_block_on(import(&Site::load(files)?))?
}

async fn import(site: &Site) -> anyhow::Result<()> {
    let finds = site.shelves.iter().map(async |shelf| {
        let reclaim_age = shelf.reclaim_age;
        shelf.on_workers(move |it| it.unimported(reclaim_age)).await.map(|files| (shelf, files))
    });
    let work = try_join_all(finds).await?;
    refuse_shards(&work).await?;

    let bytes = work.iter().flat_map(|(_, files)| files).map(|file| file.bytes).sum();
    let bar = progress_bar(bytes, "importing {wide_bar} {bytes}/{total_bytes}, {eta} left");
    let outcomes =
        join_all(work.iter().map(|(shelf, files)| import_shelf(site, shelf, files, &bar))).await;
    drop(bar);
    let mut is_whole = true;
    for ((shelf, _), outcome) in work.iter().zip(outcomes) {
        is_whole &= outcome.as_ref().is_ok_and(|imported| imported.failures == 0);
        match outcome {
            Ok(Imported { databases: 0, failures: 0, .. }) => {
                say!("{}: nothing to import", shelf.name())
            }
            Ok(Imported { databases, rows, failures }) => {
                let [databases, rows] = [so_many(databases, "database"), so_many(rows, "row")];
                say!("{}: {databases} with {rows} imported, {failures} failed", shelf.name())
            }
            Err(DatabaseError::Index(error)) if is_damage(&error) => complain!(
                "{}: {error}. Move that index off the device, and the next import will take in \
                 all the databases",
                shelf.name()
            ),
            Err(error) => complain!("{}: {error}", shelf.name()),
        }
    }
    ensure!(is_whole, "not everything was imported; mend the cause and run this again");
    Ok(())
}

async fn refuse_shards(work: &[(&Shelf, Vec<DatabaseFile>)]) -> anyhow::Result<()> {
    let containers = || work.iter().filter(|(shelf, _)| shelf.tier == Tier::Container);
    let count = containers().map(|(_, files)| files.len() as u64).sum();
    let bar = &progress_bar(count, "checking {wide_bar} {pos}/{len} containers, {eta} left");
    let checks = containers().map(async |(shelf, files)| {
        let checks = stream::iter(files.iter().cloned())
            .map(|file| shelf.on_workers(move |it| file.check_unsharded(it)))
            .buffer_unordered(DATABASES_IN_FLIGHT)
            .inspect(|_| bar.inc(1));
        checks.filter_map(|outcome| ready(outcome.err())).collect::<Vec<_>>().await
    });
    let sharded: Vec<_> = join_all(checks).await.into_iter().flatten().collect();
    bar.finish_and_clear();
    sharded.iter().for_each(|refusal| complain!("{refusal}"));
    ensure!(
        sharded.is_empty(),
        "spinetail does not serve sharded containers, so nothing was imported; keep Swift's \
         container server on this node, and name only the other servers' files"
    );
    Ok(())
}

async fn import_shelf(
    site: &Site,
    shelf: &Shelf,
    files: &[DatabaseFile],
    bar: &ProgressBar,
) -> Result<Imported, DatabaseError> {
    let mut imported = Imported::default();
    // A node that serves has this index open, while it waits for the import of a new device.
    if files.is_empty() {
        return Ok(imported);
    }
    let workers = shelf.device.workers.clone();
    let copies = files.to_vec();
    let (ledger, index) = shelf.on_workers(move |it| Ledger::open(it, &copies, &workers)).await?;
    let databases = &shelf.databases;
    let workers = &shelf.device.workers;
    let import = Import { databases, index: &index, workers, salt: &site.node.swift().salt };
    let import_file = async |file: &DatabaseFile| {
        let shown = Cell::new(0);
        let progress = |share: f64| {
            let bytes = (share * file.bytes as f64) as u64;
            bar.inc(bytes.saturating_sub(shown.replace(bytes)));
        };
        let outcome = import.file(file, &ledger, &progress).await;
        progress(1.0);
        outcome
    };
    let mut outcomes = stream::iter(files).map(import_file).buffer_unordered(DATABASES_IN_FLIGHT);
    while let Some(outcome) = outcomes.next().await {
        match outcome {
            Ok(rows) => {
                imported.databases += 1;
                imported.rows += rows;
            }
            Err(error @ DatabaseError::Index(_)) => return Err(error),
            Err(error) => {
                bar.suspend(|| complain!("{error}"));
                imported.failures += 1;
            }
        }
    }
    ledger.sync().map(|()| imported)
}
