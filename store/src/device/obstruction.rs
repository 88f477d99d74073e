//! Files that stand where a directory belongs. `xfs_repair` leaves one in place of a directory
//! that it can't recover, and until it has gone nothing can be stored below that name.
//!
//! No lock is taken. Each step fails if it meets a directory, so whoever comes second can't take
//! away the directory that the first has made. These calls block.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use spinetail_runtime::disk::sync_path;

const QUARANTINE: &str = "quarantined";
const STRAYS: &str = "strays";

/// If `dir`, or a name on the way to it from `device`, is no directory, takes that away. An empty
/// file is removed, and anything else goes to `quarantined/strays`.
pub fn clear_obstruction(device: &Path, dir: &Path) -> io::Result<()> {
    let is_below_device = |path: &&Path| path.starts_with(device) && *path != device;
    let mut below_device = dir.ancestors().take_while(is_below_device);
    let nearest = below_device.find_map(|path| Some((path, fs::metadata(path).ok()?)));
    let Some((path, found)) = nearest.filter(|(_, found)| !found.is_dir()) else { return Ok(()) };
    let outcome = if found.is_file() && found.len() == 0 {
        fs::remove_file(path).map(|()| "removed".to_owned())
    } else {
        quarantine(device, path).map(|target| format!("moved to {target:?}"))
    };
    match outcome {
        Ok(action) => tracing::error!(
            "{path:?} should be a directory but was a file, and has been {action}; replication \
             restores what the directory held"
        ),
        // Another thread or program was quicker.
        Err(_) if path.is_dir() || !path.exists() => {}
        Err(error) => return Err(error),
    }
    Ok(())
}

/// Clears the way to the quarantine directory.
pub(crate) fn clear_way_to_quarantine(device: &Path) -> io::Result<()> {
    clear_obstruction(device, &device.join(QUARANTINE))
}

fn quarantine(device: &Path, path: &Path) -> io::Result<PathBuf> {
    let strays = device.join(QUARANTINE).join(STRAYS);
    let in_device = path.strip_prefix(device).unwrap_or(path).to_string_lossy();
    let name = format!("{}-{:016x}", in_device.replace('/', "_"), fastrand::u64(..));
    let mut source = path.to_owned();
    if strays.starts_with(path) {
        // It is in the way of the very directory that it has to go to.
        source = device.join(&name);
        move_file(path, &source)?;
    }
    clear_obstruction(device, &strays)?;
    for dir in [&device.join(QUARANTINE), &strays] {
        match fs::create_dir(dir) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            made => made?,
        }
    }
    let target = strays.join(name);
    move_file(&source, &target)?;
    target.ancestors().skip(1).take(3).try_for_each(sync_path)?;
    Ok(target)
}

/// Fails if `source` is a directory, since one of those can't be renamed over a file.
fn move_file(source: &Path, target: &Path) -> io::Result<()> {
    File::create_new(target)?;
    fs::rename(source, target).inspect_err(|_| drop(fs::remove_file(target)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_directory_that_has_taken_the_files_place_is_not_moved() {
        let device = tempfile::tempdir().unwrap();
        let dir = device.path().join("objects");
        fs::create_dir(&dir).unwrap();
        assert!(quarantine(device.path(), &dir).is_err());
        assert!(dir.is_dir());
        assert_eq!(fs::read_dir(device.path().join("quarantined/strays")).unwrap().count(), 0);
    }
}
