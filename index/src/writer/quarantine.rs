//! Moving a damaged index out of the way, so that replication can fill a new one.

use std::fs;
use std::path::Path;

use spinetail_runtime::{clock, disk};

use crate::error::{Fault, Result};

/// A damaged log goes alone, since the last checkpoint is sound without it.
pub(crate) fn quarantine(index: &Path, fault: &Fault) -> Result<()> {
    let quarantine =
        index.with_file_name("quarantined").join(index.file_name().unwrap_or_default());
    let now = clock::now();
    let (from, to) = match fault {
        Fault::DamagedLog(_) => {
            (index.join("redo.log"), quarantine.join(format!("{now}-redo.log")))
        }
        _ => (index.to_owned(), quarantine.join(now.to_string())),
    };
    fs::create_dir_all(&quarantine)?;
    fs::rename(&from, &to)?;
    disk::sync_path(&quarantine)?;
    tracing::error!("listing index {index:?}: {fault}. {from:?} has been moved to {to:?}");
    Ok(())
}
