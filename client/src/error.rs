//! Why an operation failed, and which error a set of servers' replies amounts to.

use spinetail_ec::CodecError;
use spinetail_protocol::ini::IniError;
use spinetail_protocol::{Status, Timestamp};
use spinetail_ring::RingError;
use spinetail_runtime::net::NetError;

use crate::Replies;
use crate::replies::{is_refusal, majority, quorum, tells_of_deleted_account};

const MAX_REASON_CHARS: usize = 200;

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
    /// The operation needs every replica, or a majority, to confirm it. The text names those that
    /// did not.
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

impl Replies {
    /// Succeeds if a quorum did.
    pub(crate) fn verdict(self) -> Result<Self, Error> {
        if self.successes() >= quorum(self.primaries) { Ok(self) } else { Err(self.into_error()) }
    }

    /// For an object's DELETE, where a 404 has stored the tombstone too.
    pub(crate) fn deletion_verdict(self) -> Result<Self, Error> {
        let needed = quorum(self.primaries);
        let absent = self.count_of(Status::NOT_FOUND);
        let is_refused = self.count(is_refusal) >= needed && self.count(is_refusal) > absent;
        if self.successes() + absent >= needed && !is_refused && !self.prove_absence() {
            return Ok(self);
        }
        self.verdict()
    }

    /// Handoffs lack most names, so their 404s prove nothing.
    fn prove_absence(&self) -> bool {
        self.successes() == 0
            && self.count_primaries(|reply| reply.status == Status::NOT_FOUND)
                >= majority(self.primaries)
    }

    /// The error for an operation that has not succeeded. As in Swift, the highest status stands
    /// for a quorum of refusals.
    pub(crate) fn into_error(self) -> Error {
        let refusals = self.received().filter(|reply| is_refusal(reply.status));
        let highest =
            refusals.max_by_key(|reply| (reply.status != Status::NOT_FOUND, reply.status));
        let highest = highest.filter(|_| self.count(is_refusal) >= quorum(self.primaries));
        match highest.map(|reply| reply.status) {
            Some(_) if self.received().any(tells_of_deleted_account) => Error::AccountDeleted(self),
            Some(Status::NOT_FOUND) if self.prove_absence() => {
                Error::NotFound { deleted: None, replies: self }
            }
            Some(Status::NOT_FOUND) | None => self.into_no_quorum(),
            Some(Status::CONFLICT) => Error::Conflict(self),
            Some(status) => self.into_refusal(status),
        }
    }

    pub(crate) fn into_refusal(self, status: Status) -> Error {
        let body = self.received().find(|reply| reply.status == status).map(|reply| &*reply.body);
        let reason = String::from_utf8_lossy(body.unwrap_or_default());
        let reason = reason.trim().chars().take(MAX_REASON_CHARS).collect();
        Error::Refused { status, reason, replies: self }
    }

    pub(crate) fn into_no_quorum(self) -> Error {
        if self.answers().iter().any(|answer| matches!(answer.outcome, Err(NetError::TimedOut))) {
            Error::TimedOut(self)
        } else {
            Error::NoQuorum(self)
        }
    }
}
