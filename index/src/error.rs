//! Why an operation on the index did not succeed.

use std::io;
use std::path::Path;
use std::sync::Arc;

use spinetail_protocol::PolicyIndex;
use spinetail_protocol::shard::RangeError;

pub(crate) type Result<T, E = Fault> = std::result::Result<T, E>;

#[derive(Clone, Debug, thiserror::Error)]
#[error("listing index {path:?}: {fault}")]
pub struct IndexError {
    pub path: Arc<Path>,
    pub fault: Fault,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error(transparent)]
    Rejected(#[from] Rejection),
    #[error("too many operations are waiting; try again")]
    Busy,
    #[error("the device is full; free some space on it")]
    Full,
    #[error("another process has it open; stop that one first")]
    Locked,
    #[error("its format is version {0}, newer than this release reads; upgrade spinetail")]
    TooNew(u64),
    /// Serving from it would hide listings that the device has in Swift's databases.
    #[error("{0}")]
    Incomplete(String),
    #[error("it is damaged, and replication must refill it; check the device")]
    Damaged,
    #[error("redo.log is damaged at byte {0}, so the last updates are lost; check the device")]
    DamagedLog(u64),
    #[error("{0}; check the device, then restart the node")]
    Failed(String),
}

impl From<spinetail_protocol::codec::Malformed> for Fault {
    fn from(_: spinetail_protocol::codec::Malformed) -> Self {
        Self::Damaged
    }
}

/// The index is sound, but Swift's rules forbid what was asked.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Rejection {
    #[error("There is no such listing")]
    Missing,
    #[error("The account has been deleted")]
    AccountDeleted,
    #[error("The container is not empty")]
    NotEmpty,
    #[error("A newer request has been applied")]
    Superseded,
    #[error("The account is being reaped")]
    Reaping,
    #[error("Earlier rows of that feed are missing here; start again with a sync")]
    FeedGap,
    #[error("The container has storage policy {0}")]
    OtherPolicy(PolicyIndex),
    #[error("A name is longer than {} bytes", MAX_NAME_BYTES)]
    NameTooLong,
    #[error("Metadata must be valid UTF-8")]
    MetadataNotText,
    #[error("Too many metadata items; max {0}")]
    TooManyMetadataItems(usize),
    #[error("Total metadata too large; max {0}")]
    MetadataTooLarge(usize),
    #[error("Invalid shard ranges: {0}")]
    Ranges(RangeError),
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::Full,
            _ => Self::Failed(error.to_string()),
        }
    }
}

impl From<spinetail_lmdb::Error> for Fault {
    fn from(error: spinetail_lmdb::Error) -> Self {
        use spinetail_lmdb::Error;
        match error {
            Error::Damaged(_) => Self::Damaged,
            Error::Newer(version) => Self::TooNew(version),
            Error::Full => Self::Full,
            Error::Busy => Self::Busy,
            Error::Io(error) => error.into(),
        }
    }
}

/// What LMDB's longest key, 1,982 bytes, leaves for a name.
pub const MAX_NAME_BYTES: usize = 1960;
