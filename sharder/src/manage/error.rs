//! Why an operator's request can't be met. Each message follows the container's name.

use spinetail_protocol::shard::{MAX_RANGES, ShardState};

#[derive(Debug, thiserror::Error)]
pub enum ManageError {
    #[error("{0}; check that those servers run and that the rings are current, then try again")]
    Client(#[from] spinetail_client::Error),
    #[error("there is no such container; `spinetail ls` shows what there is")]
    Missing,
    #[error(
        "a primary did not answer, and may know of a change that the others lack: {0}; try again \
         once it is back, or out of the ring"
    )]
    Incomplete(String),
    #[error(
        "too few primaries took the change: {0}. It still spreads from any that did, so run this \
         again once all of them answer"
    )]
    Unconfirmed(String),
    #[error("it is a shard; name its root, {0:?}")]
    NotRoot(String),
    #[error("it is one of the cluster's own queues, whose entries would be lost in shards")]
    Queue,
    #[error("it is not sharded yet; `spinetail shard show` tells how far it has come")]
    NotSharded,
    #[error("it is sharded already; to split one of its shards, name that shard")]
    Sharded,
    #[error("it is {0}, and only an active shard can be split")]
    NotActive(ShardState),
    #[error("its root and it disagree on its range; let the `shard` job run, and try again")]
    Unsettled,
    #[error("a shard is still giving its rows to it; let the `shard` job finish that first")]
    Accepting,
    #[error("its ranges have gaps or overlaps; run `spinetail shard repair` first")]
    NeedsRepair,
    #[error("it has {objects} objects, and two shards need {needed}; lower --rows-per-shard")]
    TooSmall { objects: u64, needed: u64 },
    #[error("it would have more than {MAX_RANGES} ranges; raise --rows-per-shard")]
    TooManyRanges,
}
