//! Noticing that a file or directory has changed, whichever program changed it.

use std::fs::File;
use std::time::Duration;

use rustix::fs::Stat;
use rustix::io::Errno;
use spinetail_protocol::Timestamp;

/// Enough of an inode to notice any change to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct InodeState {
    inode: u64,
    changed: Duration,
    pub(super) bytes: u64,
}

impl From<Stat> for InodeState {
    fn from(stat: Stat) -> Self {
        let changed = Duration::new(stat.st_ctime.max(0) as u64, stat.st_ctime_nsec as u32);
        Self { inode: stat.st_ino, changed, bytes: stat.st_size as u64 }
    }
}

impl InodeState {
    pub(super) fn of(file: &File) -> Result<Self, Errno> {
        rustix::fs::fstat(file).map(Self::from)
    }

    pub(super) fn is_same_file(self, other: Self) -> bool {
        self.inode == other.inode
    }

    /// Whether the inode's last change was well before `at`. File times are coarse, so a second
    /// change soon after the first could leave the same ctime.
    pub(super) fn was_stable(self, at: Timestamp) -> bool {
        let tick = Duration::from_millis(if self.changed.subsec_nanos() == 0 { 2000 } else { 50 });
        at.since(Timestamp::from_unix(self.changed)) > tick
    }
}
