//! Temporary files, which get their name only once they are complete.
//!
//! A file is written, synced, linked, and synced again. If the link came first, a power cut could
//! leave a torn file in place of an older version that was acknowledged.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use rustix::fs::{AtFlags, CWD, Mode, OFlags};
use rustix::io::Errno;
use spinetail_runtime::clock;

use super::dirs::{make_dirs, make_missing_dirs};
use super::obstruction::clear_obstruction;
use super::unsynced::Unsynced;
use crate::error::{IoContext, StoreError};

/// Cleanup may remove a directory that we have just made, while it is still empty.
const LINK_ATTEMPTS: usize = 8;

/// An unnamed file. It vanishes if dropped before it is linked, or if the process dies.
#[derive(Clone)]
pub(crate) struct TempFile {
    pub(crate) file: Arc<File>,
    tmp_dir: Arc<Path>,
    opened: Instant,
}

impl TempFile {
    /// `tmp_dir` lies directly in the device's directory.
    pub(crate) fn create(tmp_dir: &Arc<Path>) -> Result<Self, StoreError> {
        let flags = OFlags::TMPFILE | OFlags::WRONLY | OFlags::CLOEXEC;
        let open = || rustix::fs::open(&**tmp_dir, flags, Mode::from_raw_mode(0o644));
        let opened = clock::instant();
        let file = open().or_else(|_| {
            make_dirs(tmp_dir, tmp_dir.parent().unwrap_or(tmp_dir))?;
            io::Result::Ok(open()?)
        });
        Ok(Self {
            file: Arc::new(file.doing("make a file in", tmp_dir)?.into()),
            tmp_dir: tmp_dir.clone(),
            opened,
        })
    }

    pub(crate) fn unsynced(&self, paths: Vec<PathBuf>) -> Unsynced {
        Unsynced::opened_at(self.opened, self.file.clone(), paths)
    }

    fn link_new(&self, target: &Path) -> Result<(), Errno> {
        // Before Linux 6.10 only the slower way through /proc is open to all users.
        rustix::fs::linkat(&self.file, "", CWD, target, AtFlags::EMPTY_PATH).or_else(|error| {
            match error {
                Errno::NOENT => {
                    let source = format!("/proc/self/fd/{}", self.file.as_raw_fd());
                    rustix::fs::linkat(CWD, source, CWD, target, AtFlags::SYMLINK_FOLLOW)
                }
                _ => Err(error),
            }
        })
    }

    fn link_over(&self, target: &Path) -> Result<(), Errno> {
        let temp_path = self.tmp_dir.join(format!("{:032x}.tmp", fastrand::u128(..)));
        self.link_new(&temp_path)?;
        rustix::fs::rename(&temp_path, target).inspect_err(|_| drop(fs::remove_file(&temp_path)))
    }

    /// Names the file `target`, in place of any other. Returns whether its directory is new.
    pub(crate) fn link(&self, target: &Path) -> Result<bool, StoreError> {
        let dir = target.parent().unwrap_or(target);
        let root = self.tmp_dir.parent().unwrap_or(target);
        let attempt = || {
            let is_new = make_missing_dirs(dir, root).doing("make", dir)?;
            let linked = self.link_new(target).or_else(|error| {
                if error == Errno::EXIST { self.link_over(target) } else { Err(error) }
            });
            linked.doing("link", target).map(|()| is_new)
        };
        for _ in 0..LINK_ATTEMPTS {
            match attempt() {
                Err(error) if error.errno() == Some(Errno::NOENT) => {}
                Err(error) if error.errno() == Some(Errno::NOTDIR) => {
                    clear_obstruction(root, dir).doing("clear the way to", dir)?;
                }
                outcome => return outcome,
            }
        }
        Err(StoreError::Busy(dir.to_owned()))
    }
}
