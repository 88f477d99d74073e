//! `spinetail import`: imports all devices in parallel.

use std::cell::Cell;

use anyhow::ensure;
use futures::future::{join_all, try_join_all};
use futures::{StreamExt, stream};
use indicatif::ProgressBar;
use spinetail::telemetry::text::pluralize;
use spinetail_migrate::{DatabaseError, DatabaseFile, Import, Ledger};
use spinetail_runtime::clock;

use crate::cli::common::args::ConfFiles;
use crate::cli::common::stopped_node::{DeviceListings, StoppedNode, is_damage};
use crate::cli::common::terminal::progress::progress_bar;

/// Small databases would otherwise each wait for their own syncs.
const DATABASES_IN_FLIGHT: usize = 16;

#[derive(Default)]
struct Imported {
    databases: u64,
    rows: u64,
    failures: u64,
}

pub(super) fn run(files: &ConfFiles) -> anyhow::Result<()> {
    spinetail_runtime::try_block_on(import(&StoppedNode::load(files)?))?
}

async fn import(stopped: &StoppedNode) -> anyhow::Result<()> {
    let finds = stopped.device_listings.iter().map(async |listings| {
        let reclaim_age = listings.reclaim_age;
        listings
            .on_workers(move |it| it.unimported(reclaim_age))
            .await
            .map(|files| (listings, files))
    });
    let work = try_join_all(finds).await?;

    let bytes = work.iter().flat_map(|(_, files)| files).map(|file| file.bytes).sum();
    let bar = progress_bar(bytes, "importing {wide_bar} {bytes}/{total_bytes}, {eta} left");
    let outcomes = join_all(
        work.iter().map(|(listings, files)| import_device(stopped, listings, files, &bar)),
    )
    .await;
    drop(bar);
    let mut is_complete = true;
    for ((listings, _), outcome) in work.iter().zip(outcomes) {
        is_complete &= outcome.as_ref().is_ok_and(|imported| imported.failures == 0);
        match outcome {
            Ok(Imported { databases: 0, failures: 0, .. }) => {
                print_line!("{}: nothing to import", listings.name())
            }
            Ok(Imported { databases, rows, failures }) => {
                let [databases, rows] = [pluralize(databases, "database"), pluralize(rows, "row")];
                print_line!(
                    "{}: {databases} with {rows} imported, {failures} failed",
                    listings.name()
                )
            }
            Err(DatabaseError::Index(error)) if is_damage(&error) => print_error!(
                "{}: {error}. Move that index off the device, and the next import will take in \
                 all the databases",
                listings.name()
            ),
            Err(error) => print_error!("{}: {error}", listings.name()),
        }
    }
    ensure!(is_complete, "not everything was imported; mend the cause and run this again");
    Ok(())
}

async fn import_device(
    stopped: &StoppedNode,
    listings: &DeviceListings,
    files: &[DatabaseFile],
    bar: &ProgressBar,
) -> Result<Imported, DatabaseError> {
    let mut imported = Imported::default();
    // A node that serves has this index open, while it waits for the import of a new device.
    if files.is_empty() {
        return Ok(imported);
    }
    let workers = listings.device.workers.clone();
    let copies = files.to_vec();
    let (ledger, index) =
        listings.on_workers(move |it| Ledger::open(it, &copies, &workers)).await?;
    let databases = &listings.databases;
    let workers = &listings.device.workers;
    let import = Import { databases, index: &index, workers, salt: &stopped.node.swift().salt };
    let import_file = async |file: &DatabaseFile| {
        if file.cleaving_since().is_some_and(|at| clock::now().since(at) > listings.reclaim_age) {
            tracing::warn!(
                "{:?} has been cleaving for longer than reclaim_age. It will be cleaved again from \
                 the start, which may list deleted names again; to avoid that, let Swift finish \
                 first, move the index off the device, and import again",
                file.path
            );
        }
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
                bar.suspend(|| print_error!("{error}"));
                imported.failures += 1;
            }
        }
    }
    ledger.sync().map(|()| imported)
}
