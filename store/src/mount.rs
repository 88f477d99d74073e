//! Whether a device is there, and whether it is still the same one.

use std::path::Path;

use rustix::fs::{AtFlags, CWD, FileType, Statx, StatxAttributes, StatxFlags, statx};

/// Tells one device directory from whatever may replace it or be mounted over it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mount {
    mount_id: u64,
    inode: u64,
    born: (i64, u32),
}

/// From Linux 6.8 on, the mount's id is then one that no later mount gets.
const UNIQUE_MNT_ID: StatxFlags = StatxFlags::from_bits_retain(0x4000);

fn look(path: &Path, flags: AtFlags) -> Option<Statx> {
    let wanted = StatxFlags::TYPE | StatxFlags::INO | StatxFlags::BTIME | StatxFlags::MNT_ID;
    // Without this flag, FUSE and network file systems would ask their server.
    statx(CWD, path, flags | AtFlags::STATX_DONT_SYNC, wanted | UNIQUE_MNT_ID).ok()
}

impl Mount {
    /// `None` unless `path` is a directory and, with `mount_check`, a mount point or marked as
    /// one by a file `.ismount`. A mount's root is always in memory, so a core may call this.
    /// The look for `.ismount` has no such promise.
    pub fn probe(path: &Path, mount_check: bool) -> Option<Self> {
        let found = look(path, AtFlags::empty())?;
        let is_mounted = || {
            let root = look(path, AtFlags::SYMLINK_NOFOLLOW);
            root.is_some_and(|root| root.stx_attributes.contains(StatxAttributes::MOUNT_ROOT))
                || path.join(".ismount").is_file()
        };
        let born = (found.stx_btime.tv_sec, found.stx_btime.tv_nsec);
        (FileType::from_raw_mode(found.stx_mode.into()).is_dir() && (!mount_check || is_mounted()))
            .then_some(Self { mount_id: found.stx_mnt_id, inode: found.stx_ino, born })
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
