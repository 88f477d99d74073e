//! How a batch of a device's group commit is synced: file by file, or with the whole file system.
//!
//! `syncfs` also waits for whatever else is dirty, such as what rsync has brought. But its cost
//! hardly grows with the batch, so for many writers it beats concurrent `fsync`, on XFS as on ext4.
//! Our own repair leaves nothing dirty for it to wait for.

use std::collections::BTreeSet;
use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;
use std::{io, mem};

use parking_lot::{Mutex, RwLock};
use spinetail_runtime::Workers;
use spinetail_runtime::disk::{sync_all, sync_file_system};

use super::unsynced::Unsynced;
use crate::error::if_present;

/// Up to this many writers sync their own files and directories.
const MAX_SEPARATE_WRITERS: usize = 2;
/// Syncs that run at the same time share their flushes of the drive's cache.
const MAX_CONCURRENT_SYNCS: usize = 8;

/// This blocks. Some of `workers` may help.
pub(super) fn sync_batch(workers: &Workers, batch: Vec<Unsynced>) -> io::Result<()> {
    let outcome = if batch.len() > MAX_SEPARATE_WRITERS {
        sync_whole(&batch)
    } else {
        sync_separately(workers, &batch)
    };
    // After a failure the writes stay active for good. Otherwise readers would take them for synced
    // until the failure is recorded.
    outcome.inspect_err(|_| batch.into_iter().for_each(|item| mem::forget(item.write)))
}

fn sync_separately(workers: &Workers, batch: &[Unsynced]) -> io::Result<()> {
    let paths = BTreeSet::from_iter(batch.iter().flat_map(|item| &item.paths));
    let files = batch.iter().map(|item| Target::File(item.file.clone()));
    let targets = Vec::from_iter(paths.into_iter().cloned().map(Target::Path).chain(files));
    let threads = targets.len().min(MAX_CONCURRENT_SYNCS);
    let syncs = Arc::new(ConcurrentSyncs { targets: Mutex::new(targets), ..Default::default() });
    for _ in 1..threads {
        let syncs = syncs.clone();
        workers.start(move || syncs.work());
    }
    // This thread works too, so the batch ends even if no other is free.
    syncs.work();
    drop(syncs.working.write());
    let outcome = mem::take(&mut *syncs.outcome.lock());
    match outcome {
        Outcome::Synced => Ok(()),
        Outcome::Unopened => sync_whole(batch),
        Outcome::Failed(error) => Err(error),
    }
}

fn sync_whole(batch: &[Unsynced]) -> io::Result<()> {
    // A descriptor reports the write errors since it was opened, so the oldest reports them all.
    let oldest = batch.iter().min_by_key(|item| item.opened);
    oldest.map_or(Ok(()), |oldest| sync_file_system(&oldest.file))
}

enum Target {
    File(Arc<File>),
    Path(PathBuf),
}

#[derive(Default)]
enum Outcome {
    #[default]
    Synced,
    /// A path could not be opened. Running out of descriptors is no reason to fail the device.
    Unopened,
    Failed(io::Error),
}

impl Target {
    fn sync(self) -> Outcome {
        let synced = match self {
            Self::File(file) => sync_all(&file),
            Self::Path(path) => match if_present(File::open(path)) {
                Ok(file) => file.as_ref().map_or(Ok(()), sync_all),
                Err(_) => return Outcome::Unopened,
            },
        };
        synced.map_or_else(Outcome::Failed, |()| Outcome::Synced)
    }
}

/// The syncs of one batch, which several threads take from.
#[derive(Default)]
struct ConcurrentSyncs {
    targets: Mutex<Vec<Target>>,
    /// Each thread holds this for reading while it works.
    working: RwLock<()>,
    outcome: Mutex<Outcome>,
}

impl ConcurrentSyncs {
    fn work(&self) {
        let _working = self.working.read();
        for target in std::iter::from_fn(|| self.targets.lock().pop()) {
            let outcome = target.sync();
            let mut worst = self.outcome.lock();
            if !matches!(outcome, Outcome::Synced) && !matches!(*worst, Outcome::Failed(_)) {
                *worst = outcome;
            }
        }
    }
}
