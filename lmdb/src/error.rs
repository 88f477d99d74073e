//! Why a file could not be read or written. Callers add its name.

use std::io;

use heed::MdbError;

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("it is damaged: {0}")]
    Damaged(&'static str),
    #[error("its format is version {0}, newer than this release reads")]
    Newer(u64),
    #[error("the device is full")]
    Full,
    /// This may pass.
    #[error("it is still open, has too many readers, or keeps changing")]
    Busy,
    #[error(transparent)]
    Io(io::Error),
}

/// Fails with `otherwise` as the damage, unless `is_sound`.
pub(crate) fn require(is_sound: bool, otherwise: &'static str) -> Result<()> {
    if is_sound { Ok(()) } else { Err(Error::Damaged(otherwise)) }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::Full,
            _ => Self::Io(error),
        }
    }
}

impl From<heed::Error> for Error {
    fn from(error: heed::Error) -> Self {
        match error {
            heed::Error::Io(error) => error.into(),
            heed::Error::EnvAlreadyOpened | heed::Error::Mdb(MdbError::ReadersFull) => Self::Busy,
            heed::Error::Mdb(MdbError::MapFull) => Self::Full,
            heed::Error::Mdb(
                MdbError::Corrupted
                | MdbError::CursorFull
                | MdbError::Incompatible
                | MdbError::Invalid
                | MdbError::MapResized
                | MdbError::PageNotFound
                | MdbError::VersionMismatch,
            ) => Self::Damaged("LMDB can't make sense of a page"),
            other => Self::Io(io::Error::other(other.to_string())),
        }
    }
}
