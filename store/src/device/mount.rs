//! Whether a device is there, and whether it is still the same one.

use std::path::Path;

use rustix::fs::{AtFlags, CWD, FileType, Statx, StatxFlags, statx};

/// Tells one device directory from whatever may replace it or be mounted over it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mount {
    mount_id: u64,
    inode: u64,
    birth_time: (i64, u32),
}

/// From Linux 6.8 on, the mount's id is then one that no later mount gets.
const UNIQUE_MNT_ID: StatxFlags = StatxFlags::from_bits_retain(0x4000);

fn stat(path: &Path, flags: AtFlags) -> Option<Statx> {
    let wanted = StatxFlags::TYPE | StatxFlags::INO | StatxFlags::BTIME | StatxFlags::MNT_ID;
    // Without this flag, FUSE and network file systems would ask their server.
    statx(CWD, path, flags | AtFlags::STATX_DONT_SYNC, wanted | UNIQUE_MNT_ID).ok()
}

fn file_type(found: &Statx) -> FileType {
    FileType::from_raw_mode(found.stx_mode.into())
}

/// Follows Swift's `ismount`. A bind mount from the parent's own file system does not count,
/// because that is how a container sees the empty directory of a disk that the host has not
/// mounted.
fn is_mount_point(path: &Path, found: &Statx) -> bool {
    let file_system = |it: &Statx| (it.stx_dev_major, it.stx_dev_minor);
    stat(path.parent().unwrap_or(path), AtFlags::empty()).is_some_and(|parent| {
        file_system(&parent) != file_system(found) || parent.stx_ino == found.stx_ino
    })
}

impl Mount {
    /// `None` unless `path` is a directory. With `mount_check` it must also be a mount point, or
    /// contain a file `.ismount`.
    ///
    /// A mount's root and its parent are always in memory, so a core may call this. Only the check
    /// for `.ismount` may wait for the disk.
    pub fn probe(path: &Path, mount_check: bool) -> Option<Self> {
        let entry = stat(path, AtFlags::SYMLINK_NOFOLLOW)?;
        let is_link = file_type(&entry).is_symlink();
        let found = if is_link { stat(path, AtFlags::empty())? } else { entry };
        let is_mounted =
            || (!is_link && is_mount_point(path, &found)) || path.join(".ismount").is_file();
        let birth_time = (found.stx_btime.tv_sec, found.stx_btime.tv_nsec);
        (file_type(&found).is_dir() && (!mount_check || is_mounted())).then_some(Self {
            mount_id: found.stx_mnt_id,
            inode: found.stx_ino,
            birth_time,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_plain_directory_passes_the_mount_check_only_if_marked() {
        let dir = tempfile::tempdir().unwrap();
        assert!(
            Mount::probe(dir.path(), false).is_some() && Mount::probe(dir.path(), true).is_none()
        );
        std::fs::write(dir.path().join(".ismount"), "").unwrap();
        assert!(
            Mount::probe(dir.path(), true).is_some()
                && Mount::probe(Path::new("/"), true).is_some()
        );
        assert_eq!(Mount::probe(&dir.path().join(".ismount"), false), None);
    }
}
