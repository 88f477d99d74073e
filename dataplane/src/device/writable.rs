//! Whether the node's user can write to a device.

use std::fs::{self, File};
use std::path::Path;

use rustix::fs::{Access, XattrFlags, access, fsetxattr};

/// Returns a file on the device that has no name, so nothing stays behind. An error completes a
/// sentence that starts with the device. This blocks.
pub fn check_writable(path: &Path) -> Result<File, String> {
    const ADVICE: &str = "mount it read-write, and give it to the node's user with `chown -R`";
    let unwritable = |error| format!("can't be written: {error}; {ADVICE}");
    let file = tempfile::tempfile_in(path).map_err(unwritable)?;
    for entry in fs::read_dir(path).map_err(unwritable)?.flatten() {
        let name = entry.file_name();
        let inner = entry.path();
        if name != "lost+found" && inner.is_dir() && access(&inner, Access::WRITE_OK).is_err() {
            return Err(format!("holds {name:?}, which can't be written; {ADVICE}"));
        }
    }
    fsetxattr(&file, "user.swift.metadata", &[0], XattrFlags::empty())
        .map_err(|error| format!("takes no xattrs: {error}; format it with XFS or ext4"))?;
    Ok(file)
}
