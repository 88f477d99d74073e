//! Why a ring can't be used, and what to do about it.

use std::io;
use std::path::PathBuf;

use spinetail_protocol::PolicyIndex;

/// ENFILE and EMFILE.
const OUT_OF_DESCRIPTORS: [Option<i32>; 2] = [Some(23), Some(24)];

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum RingError {
    #[error("ring {path:?} {defect}")]
    Unusable { path: PathBuf, defect: RingDefect },
    #[error("swift.conf has no storage policy {0}; copy the current file here and restart")]
    NoSuchPolicy(PolicyIndex),
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum RingDefect {
    #[error("is missing; copy it from the builder host")]
    Missing,
    #[error("can't be read: {0}; copy it again from the builder host")]
    Unreadable(String),
    #[error("can't be opened for lack of descriptors; raise the limit on open files")]
    NoDescriptors,
    #[error("is not a ring, or is a pickled one; write it again with swift-ring-builder")]
    NotARing,
    #[error("has format version {0}, but 2 is the newest known; write it with --format-version 2")]
    NewerFormat(u16),
    #[error("ends early; copy it again from the builder host")]
    Truncated,
    #[error("is too large; check that it is a ring, with a sane partition power")]
    TooLarge,
    #[error("is damaged ({0}); write it again with swift-ring-builder")]
    Damaged(String),
    #[error("has partitions without a device; add devices and rebalance it")]
    Unbalanced,
    #[error("assigns partitions to device {0}, which it doesn't list; rebalance it")]
    UnknownDevice(usize),
    #[error("has {found} replicas, but its erasure code needs {needed}; use set_replicas {needed}")]
    WrongReplicaCount { found: f64, needed: usize },
}

impl From<io::Error> for RingDefect {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::NotFound => Self::Missing,
            io::ErrorKind::UnexpectedEof => Self::Truncated,
            io::ErrorKind::OutOfMemory => Self::TooLarge,
            _ if OUT_OF_DESCRIPTORS.contains(&error.raw_os_error()) => Self::NoDescriptors,
            _ => Self::Unreadable(error.to_string()),
        }
    }
}
