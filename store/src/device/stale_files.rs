//! Temporary files that a crashed program has left. These calls block.

use std::fs;
use std::path::Path;
use std::time::Duration;

use super::dirs::list_or_clear;
use crate::error::StoreError;

/// Swift's limit on the length of an upload, and of an rsync.
const ABANDONED_AFTER: Duration = Duration::from_secs(86_400);

pub(crate) fn is_older_than(path: &Path, age: Duration) -> bool {
    let written = fs::symlink_metadata(path).and_then(|file| file.modified());
    written.is_ok_and(|written| written.elapsed().is_ok_and(|elapsed| elapsed >= age))
}

/// rsync writes to `.name.XXXXXX` beside the file.
pub(crate) fn is_rsync_temp_file(name: &str) -> bool {
    name.starts_with('.')
        && name.rsplit_once('.').is_some_and(|(stem, random)| !stem.is_empty() && random.len() == 6)
}

pub(crate) fn remove_if_abandoned(path: &Path) {
    if is_older_than(path, ABANDONED_AFTER) && fs::remove_file(path).is_ok() {
        tracing::info!("removed the abandoned {path:?}");
    }
}

pub(crate) fn clear_dir(device: &Path, dir: &Path) -> Result<(), StoreError> {
    list_or_clear(device, dir, |name| Some(dir.join(name)))?
        .iter()
        .for_each(|path| remove_if_abandoned(path));
    Ok(())
}
