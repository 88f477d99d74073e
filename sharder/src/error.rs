//! Why a container's visit did not get as far as it could have.

use spinetail_index::IndexError;
use spinetail_protocol::shard::Bounds;

#[derive(Debug, thiserror::Error)]
pub(crate) enum ShardError {
    #[error(transparent)]
    Index(#[from] IndexError),
    #[error(transparent)]
    Client(#[from] spinetail_client::Error),
    #[error("too few replicas of {name:?} succeeded: {failures}")]
    NoQuorum { name: String, failures: String },
    #[error("its root {0:?} does not exist; delete this shard if that is intended")]
    NoRoot(String),
    #[error("no range takes {0} of its rows, which stay here; run `spinetail shard repair`")]
    Unplaced(u64),
    #[error(
        "its ranges have {count} gaps, the first from {:?} to {:?}; run `spinetail shard repair`",
        first.lower,
        first.upper
    )]
    Gaps { count: usize, first: Bounds },
    #[error(
        "{count} of its ranges overlap others, such as {:?} and {:?}; run `spinetail shard repair`",
        first[0],
        first[1]
    )]
    Overlaps { count: usize, first: [String; 2] },
    #[error(
        "it has been cleaving for over container_sharding_timeout; see `spinetail shard show`, and \
         check that its other replicas' sharders run"
    )]
    Overdue,
    /// It was purged or sent home meanwhile, which is no failure.
    #[error("it has left this device")]
    Gone,
}

pub(crate) type Result<T, E = ShardError> = std::result::Result<T, E>;
