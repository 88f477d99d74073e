//! Why an operation failed.

use spinetail_ec::CodecError;
use spinetail_protocol::ini::IniError;
use spinetail_protocol::{Status, Timestamp};
use spinetail_ring::RingError;

use crate::Replies;

/// Why an operation failed. After `NoQuorum` or `TimedOut`, a write may yet take effect.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A majority of the primaries answered, and no server has a live version.
    #[error("not found")]
    NotFound {
        /// The newest deletion that a read saw. For an expired object, its metadata's timestamp.
        deleted: Option<Timestamp>,
        /// What each server said.
        replies: Replies,
    },
    /// The account is marked as deleted.
    #[error("the account has been deleted")]
    AccountDeleted(Replies),
    /// An object has a version at least as new as this write. Or a container is not empty, has
    /// another policy, or was deleted later than this write.
    #[error("it conflicts with what the cluster holds")]
    Conflict(Replies),
    /// The servers turned the request down for another reason, such as a precondition.
    #[error("the servers refused with {status}: {reason:?}")]
    Refused {
        /// The status that stands for them all.
        status: Status,
        /// The start of that reply's body.
        reason: String,
        /// What each server said.
        replies: Replies,
    },
    /// Too few servers were in reach, or agreed.
    #[error("too few servers succeeded ({0})")]
    NoQuorum(Replies),
    /// As `NoQuorum`, where at least one server stayed silent.
    #[error("too few servers answered in time ({0})")]
    TimedOut(Replies),
    /// Work that needs the word of every replica, or of most, lacks that of these.
    #[error("not confirmed: {0}")]
    Unconfirmed(String),
    /// What was read does not match its ETag, or fragments contradict each other. A second try
    /// prefers other replicas.
    #[error("the stored data is damaged: {0}")]
    Corrupt(String),
    /// The range starts at or beyond the object's end.
    #[error("the range lies outside the object's {length} bytes")]
    OutOfRange {
        /// The object's length.
        length: u64,
    },
    /// A name, a header or a body breaks a rule. Nothing was stored.
    #[error("{0}")]
    Invalid(String),
    /// The body of an upload could not be read. Nothing was stored.
    #[error("can't read what is to be stored: {0}")]
    Source(Box<dyn std::error::Error + Send + Sync>),
    /// `swift.conf` is missing or wrong.
    #[error(transparent)]
    Config(#[from] IniError),
    /// A ring is missing or wrong.
    #[error(transparent)]
    Ring(#[from] RingError),
    /// The policy's erasure code is not one of ours.
    #[error(transparent)]
    Codec(#[from] CodecError),
}

impl Error {
    /// What each server said, if the error comes from that.
    pub fn replies(&self) -> Option<&Replies> {
        match self {
            Self::NotFound { replies, .. }
            | Self::Refused { replies, .. }
            | Self::AccountDeleted(replies)
            | Self::Conflict(replies)
            | Self::NoQuorum(replies)
            | Self::TimedOut(replies) => Some(replies),
            _ => None,
        }
    }
}
