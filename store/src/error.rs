//! What can go wrong on a device.

use std::io;
use std::path::{Path, PathBuf};

use rustix::io::Errno;
use spinetail_runtime::SyncFailed;

use crate::guarded_job::GuardedJob;

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("the device is full, or down to its fallocate_reserve")]
    NoSpace,
    #[error("the file system under {0:?} lacks xattrs or O_TMPFILE; use XFS or ext4")]
    Unsupported(PathBuf),
    #[error("{0}; check the disk, then mount it again or restart the node")]
    SyncFailed(#[from] SyncFailed),
    #[error("{0:?} is locked or keeps changing; try again")]
    Busy(PathBuf),
    #[error("another program holds the lock {0:?}; try again")]
    Locked(PathBuf),
    #[error("{0:?} has been unmounted or replaced")]
    Gone(PathBuf),
    #[error("the upload is not of its stated length")]
    WrongLength,
    #[error("the object is damaged, and now quarantined: {0}")]
    Damaged(String),
    #[error(
        "{path:?} has version {found} of the {format} format, but this spinetail reads up to {known}; upgrade it"
    )]
    NewerFormat { path: PathBuf, format: &'static str, found: u32, known: u32 },
    #[error("the index {0:?} is damaged; it is rebuilt from the volumes")]
    IndexDamaged(PathBuf),
    #[error("another process is using {0:?}; stop the node, or wait for `spinetail convert`")]
    InUse(PathBuf),
    #[error(
        "policy {policy:?} has objects in {path:?}, which is not where its diskfile_module keeps them; run `spinetail convert`, or restore the option in swift.conf"
    )]
    OtherEngine { policy: String, path: PathBuf },
    #[error("{0}")]
    WrongSalt(String),
    #[error(
        "{job} has stopped on {device:?}: {damaged} of its last {read} reads found damage; check the disk and the hash salt, then see `spinetail help {}`",
        job.resuming_command()
    )]
    MostlyDamaged { job: GuardedJob, device: PathBuf, damaged: u32, read: u32 },
    #[error("can't {action} {path:?}: {source}")]
    Io { action: &'static str, path: PathBuf, source: io::Error },
}

impl StoreError {
    pub(crate) fn errno(&self) -> Option<Errno> {
        if let Self::Io { source, .. } = self { Errno::from_io_error(source) } else { None }
    }

    /// A copy of the error, for each of the writers that shared a failed batch.
    pub(crate) fn duplicate(&self) -> Self {
        match self {
            Self::NoSpace => Self::NoSpace,
            Self::Gone(path) => Self::Gone(path.clone()),
            Self::SyncFailed(failure) => Self::SyncFailed(failure.clone()),
            Self::Io { action, path, source } => {
                let source = self.errno().map_or(io::Error::other(source.to_string()), Into::into);
                Self::Io { action, path: path.clone(), source }
            }
            other => {
                let source = io::Error::other(other.to_string());
                Self::Io { action: "write", path: "the log".into(), source }
            }
        }
    }

    /// Whether the process lacks descriptors or memory, which may pass.
    pub fn is_shortage(&self) -> bool {
        matches!(self.errno(), Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM))
    }

    /// Whether the device itself is unfit for the request, so that a proxy should go elsewhere.
    pub fn is_device_fault(&self) -> bool {
        matches!(self, Self::NoSpace | Self::Gone(_) | Self::Unsupported(_) | Self::SyncFailed(_))
            || matches!(self, Self::WrongSalt(_))
            || matches!(
                self.errno(),
                Some(Errno::IO | Errno::ROFS | Errno::NODEV | Errno::NXIO | Errno::UCLEAN)
            )
    }
}

pub(crate) trait IoContext<T> {
    /// Names what was being done, and to what.
    fn doing(self, action: &'static str, path: &Path) -> Result<T, StoreError>;
}

impl<T, E: Into<io::Error>> IoContext<T> for Result<T, E> {
    fn doing(self, action: &'static str, path: &Path) -> Result<T, StoreError> {
        self.map_err(Into::into).map_err(|source| match Errno::from_io_error(&source) {
            Some(Errno::NOSPC | Errno::DQUOT) => StoreError::NoSpace,
            Some(Errno::OPNOTSUPP) => StoreError::Unsupported(path.to_owned()),
            _ => StoreError::Io { action, path: path.to_owned(), source },
        })
    }
}

/// `None` where the path does not exist.
pub(crate) fn if_present<T>(result: Result<T, impl Into<io::Error>>) -> io::Result<Option<T>> {
    match result.map_err(Into::into) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}
