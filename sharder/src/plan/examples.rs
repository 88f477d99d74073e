//! Ranges for tests.

use spinetail_protocol::Timestamp;
use spinetail_protocol::shard::{Bounds, ShardRange, ShardState, shard_name};

pub(super) fn at(secs: u64) -> Timestamp {
    Timestamp::from_secs(secs)
}

pub(super) fn root(state: ShardState) -> ShardRange {
    ShardRange::new("a/c".into(), Bounds::default(), state, at(1))
}

/// `span` is such as `-m` or `g-m`.
pub(super) fn child(parent: &ShardRange, span: &str, state: ShardState) -> ShardRange {
    let (lower, upper) = span.split_once('-').unwrap();
    let index = span.bytes().fold(0, |index, byte| index * 256 + usize::from(byte));
    let name = shard_name(".shards_a", "c", parent.container(), at(1), index);
    ShardRange::new(name, Bounds::new(lower, upper), state, at(1))
}

pub(super) fn shard(span: &str, state: ShardState) -> ShardRange {
    child(&root(ShardState::Sharded), span, state)
}

pub(super) fn spans<'a>(ranges: impl IntoIterator<Item = &'a ShardRange>) -> String {
    let span = |range: &ShardRange| format!("{}-{}", range.bounds.lower, range.bounds.upper);
    ranges.into_iter().map(span).collect::<Vec<_>>().join(" ")
}
