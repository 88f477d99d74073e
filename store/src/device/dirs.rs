//! Opening, listing, making and locking directories. These calls block.

use std::fs::{self, File, TryLockError};
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::AsFd;
use std::path::Path;
use std::time::Duration;

use rustix::fs::{Mode, OFlags, RawDir};
use rustix::io::Errno;
use spinetail_runtime::clock;

use super::obstruction::clear_obstruction;
use crate::error::{IoContext, StoreError, if_present};

/// A process that was just killed, or a job still in flight, keeps its lock for a moment.
const LOCK_TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) fn open_dir(dir: &Path) -> Result<Option<File>, StoreError> {
    let opened =
        rustix::fs::open(dir, OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty());
    Ok(if_present(opened).doing("open", dir)?.map(File::from))
}

pub(crate) fn read_names<T: Ord>(
    dir: impl AsFd,
    path: &Path,
    parse: impl Fn(&str) -> Option<T>,
) -> Result<Vec<T>, StoreError> {
    let mut buffer = [MaybeUninit::uninit(); 8 << 10];
    let mut names = Vec::new();
    let mut entries = RawDir::new(dir, &mut buffer);
    // A directory that is removed while we read it has no more entries.
    while let Some(entry) = if_present(entries.next().transpose()).doing("list", path)?.flatten() {
        names.extend(entry.file_name().to_str().ok().and_then(&parse));
    }
    names.sort();
    Ok(names)
}

/// The entries of `dir` that `parse` accepts, sorted. A missing directory is empty.
pub(crate) fn list_names<T: Ord>(
    dir: &Path,
    parse: impl Fn(&str) -> Option<T>,
) -> Result<Vec<T>, StoreError> {
    open_dir(dir)?.map_or(Ok(Vec::new()), |opened| read_names(opened, dir, parse))
}

/// As [`list_names`], for read-only callers: a file in the directory's place counts as empty.
pub(crate) fn list_if_dir<T: Ord>(
    dir: &Path,
    parse: impl Fn(&str) -> Option<T>,
) -> Result<Vec<T>, StoreError> {
    match list_names(dir, parse) {
        Err(error) if error.errno() == Some(Errno::NOTDIR) => Ok(Vec::new()),
        listed => listed,
    }
}

/// As [`list_names`], for jobs: a file in the directory's place is taken out of the way.
pub(crate) fn list_or_clear<T: Ord>(
    device: &Path,
    dir: &Path,
    parse: impl Fn(&str) -> Option<T>,
) -> Result<Vec<T>, StoreError> {
    match list_names(dir, &parse) {
        Err(error) if error.errno() == Some(Errno::NOTDIR) => {
            clear_obstruction(device, dir).doing("clear the way to", dir)?;
            list_names(dir, parse)
        }
        listed => listed,
    }
}

/// Makes `dir` and its parents, but never `root`: a device that is gone must stay gone. A file in
/// the place of one of them is moved away. Returns whether `dir` is new.
pub(crate) fn make_dirs(dir: &Path, root: &Path) -> io::Result<bool> {
    clear_obstruction(root, dir)?;
    make_missing_dirs(dir, root)
}

/// Assumes that whatever has the name `dir` is a directory, which saves each write a `stat`.
pub(crate) fn make_missing_dirs(dir: &Path, root: &Path) -> io::Result<bool> {
    let make = || match fs::create_dir(dir) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(false),
        made => made.map(|()| true),
    };
    match (make(), dir.parent().filter(|parent| *parent != root)) {
        (Err(error), Some(parent)) if error.kind() == io::ErrorKind::NotFound => {
            make_missing_dirs(parent, root).and_then(|_| make())
        }
        (made, _) => made,
    }
}

/// Whether other processes may lock the directory too.
#[derive(Clone, Copy)]
pub(crate) enum Access {
    Shared,
    Exclusive,
}

/// Locks a directory for as long as the result is open.
pub(crate) fn lock_dir(path: &Path, access: Access) -> Result<File, StoreError> {
    let dir = File::open(path).doing("open", path)?;
    let deadline = clock::instant() + LOCK_TIMEOUT;
    loop {
        let locked = match access {
            Access::Shared => dir.try_lock_shared(),
            Access::Exclusive => dir.try_lock(),
        };
        match locked {
            Ok(()) => return Ok(dir),
            Err(TryLockError::Error(error)) => return Err(error).doing("lock", path),
            Err(_) if clock::instant() > deadline => return Err(StoreError::InUse(path.into())),
            Err(_) => std::thread::sleep(Duration::from_millis(2)),
        }
    }
}
