//! What a device's group commit syncs, and how.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;
use std::{io, mem};

use spinetail_runtime::clock;
use spinetail_runtime::disk::{sync_all, sync_file_system};

use super::active_writes::ActiveWrite;
use crate::error::if_present;

/// Up to this many writers sync their own files. More share one sync of the file system, whose
/// cost hardly grows with their number, but which also waits for whatever else is dirty there.
const MAX_SEPARATE_SYNCS: usize = 2;

/// What must reach the disk: an open file, and the paths that were changed for it.
pub(crate) struct Unsynced {
    file: Arc<File>,
    opened: Instant,
    paths: Vec<PathBuf>,
    write: Option<ActiveWrite>,
}

impl Unsynced {
    pub(crate) fn new(file: File, paths: Vec<PathBuf>) -> Self {
        Self::opened_at(clock::instant(), Arc::new(file), paths)
    }

    pub(crate) fn opened_at(opened: Instant, file: Arc<File>, paths: Vec<PathBuf>) -> Self {
        Self { file, opened, paths, write: None }
    }

    /// Keeps `write` active until the sync has succeeded.
    pub(crate) fn with_write(self, write: ActiveWrite) -> Self {
        Self { write: Some(write), ..self }
    }
}

pub(crate) fn sync_batch(batch: Vec<Unsynced>) -> io::Result<()> {
    // After a failure the writes stay active for good. Otherwise readers would take them for synced
    // until the failure is recorded.
    sync_items(&batch).inspect_err(|_| batch.into_iter().for_each(|item| mem::forget(item.write)))
}

fn sync_items(batch: &[Unsynced]) -> io::Result<()> {
    // A descriptor reports the write errors since it was opened, so the oldest reports them all.
    if let Some(oldest) =
        batch.iter().min_by_key(|item| item.opened).filter(|_| batch.len() > MAX_SEPARATE_SYNCS)
    {
        return sync_file_system(&oldest.file);
    }
    for item in batch {
        sync_all(&item.file)?;
        for path in &item.paths {
            match if_present(File::open(path)) {
                Ok(file) => file.as_ref().map_or(Ok(()), sync_all)?,
                // Running out of descriptors is no reason to fail the device.
                Err(_) => return batch.iter().try_for_each(|item| sync_file_system(&item.file)),
            }
        }
    }
    Ok(())
}

/// The directories from the one that holds `path` up to `root`. Another writer may have made any
/// of them and not synced it yet.
pub(crate) fn directories_above(path: &Path, root: &Path) -> impl Iterator<Item = PathBuf> {
    path.ancestors().skip(1).take_while(move |dir| dir.starts_with(root)).map(Path::to_owned)
}
