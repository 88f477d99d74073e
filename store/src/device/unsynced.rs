//! What a device's group commit syncs.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use spinetail_runtime::clock;

use super::active_writes::ActiveWrite;

/// What must reach the disk: an open file, and the paths that were changed for it.
pub(crate) struct Unsynced {
    pub(super) file: Arc<File>,
    pub(super) opened: Instant,
    pub(super) paths: Vec<PathBuf>,
    pub(super) write: Option<ActiveWrite>,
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

/// The directories from the one that holds `path` up to `root`. Another writer may have made any
/// of them and not synced it yet.
pub(crate) fn directories_above(path: &Path, root: &Path) -> impl Iterator<Item = PathBuf> {
    path.ancestors().skip(1).take_while(move |dir| dir.starts_with(root)).map(Path::to_owned)
}
