//! How a container replica's sharding state maps to Swift's files, and back.
//!
//! Swift tells the state by the files. `HASH.db` is unsharded. Sharding freezes that file, and adds
//! `HASH_EPOCH.db` for all later writes. The frozen file goes once the shards have its rows.

use spinetail_index::{ShardProgress, ShardReplica};
use spinetail_protocol::shard::{ShardRange, ShardState, ShardingState};
use spinetail_protocol::{NameHash, Timestamp};

/// The databases of one replica.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FileSet {
    Plain,
    FrozenAndFresh { epoch: Timestamp },
    Fresh { epoch: Timestamp },
}

pub(crate) fn file_name(hash: NameHash, epoch: Option<Timestamp>) -> String {
    epoch.map_or(format!("{hash}.db"), |epoch| format!("{hash}_{}.db", epoch.normal()))
}

/// What an imported replica is.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Arrival {
    /// `None` if its files show no progress.
    pub progress: Option<ShardProgress>,
    /// A stock replicator never sends the frozen file, so a replica may lack rows that no shard has yet.
    pub is_whole: bool,
}

impl FileSet {
    /// `epoch` is that of the newest file.
    pub(crate) fn new(epoch: Option<Timestamp>, has_frozen: bool) -> Self {
        match epoch {
            None => Self::Plain,
            Some(epoch) if has_frozen => Self::FrozenAndFresh { epoch },
            Some(epoch) => Self::Fresh { epoch },
        }
    }

    /// The files that Swift would have in the place of `replica`.
    pub(crate) fn of(replica: &ShardReplica) -> Self {
        let sharding = replica.summary.sharding;
        // Swift takes a file of any other epoch than the own range's for an unsharded one.
        let epoch = replica.own.as_ref().and_then(|own| own.epoch).or(replica.progress.epoch);
        match sharding.state {
            ShardingState::Unsharded => Self::Plain,
            // Swift would take these rows for misplaced ones, and list none of them.
            ShardingState::Collapsed if sharding.has_shards() => Self::Plain,
            // With a frozen file that lacks rows, Swift would declare ranges cleaved too early.
            ShardingState::Sharding => Self::new(epoch, !sharding.awaits_rows),
            ShardingState::Sharded | ShardingState::Collapsed => Self::new(epoch, false),
        }
    }

    /// The cleaving starts again from the first range, since Swift's cursor counts in its own rows.
    pub(crate) fn arrival(self, own_name: &str, ranges: &[ShardRange]) -> Arrival {
        let own = ranges.iter().find(|range| range.name == own_name);
        let mut others = ranges.iter().filter(|range| range.name != own_name && !range.is_deleted);
        let is_under_way = own
            .is_some_and(|own| matches!(own.state, ShardState::Sharding | ShardState::Shrinking));
        let arrival = |state, epoch, is_whole| {
            let progress = ShardProgress { state, epoch: Some(epoch), ..ShardProgress::default() };
            Arrival { progress: Some(progress), is_whole }
        };
        match self {
            Self::Plain => Arrival { progress: None, is_whole: true },
            Self::FrozenAndFresh { epoch } => arrival(ShardingState::Sharding, epoch, true),
            // It had collapsed, and is to shard again.
            Self::Fresh { epoch } if own.and_then(|own| own.epoch) > Some(epoch) => {
                Arrival { progress: None, is_whole: true }
            }
            Self::Fresh { epoch } if is_under_way => arrival(ShardingState::Sharding, epoch, false),
            Self::Fresh { epoch } if others.any(|range| range.state.is_listing()) => {
                arrival(ShardingState::Sharded, epoch, true)
            }
            // A shard that has finished. The ranges that took its rows may have moved on since.
            Self::Fresh { epoch } if own.is_some_and(|own| own.state.is_leaving()) => {
                arrival(ShardingState::Sharded, epoch, true)
            }
            Self::Fresh { epoch } => arrival(ShardingState::Collapsed, epoch, true),
        }
    }
}

/// Whether the row `name` is one that `replica` is yet to move, or has copied already. A shard may
/// then have a newer one.
pub(crate) fn belongs_elsewhere(replica: &ShardReplica, name: &str) -> bool {
    let sharding = replica.summary.sharding;
    sharding.is_cleaving()
        || sharding.state.lists_ranges()
        || replica.own.as_ref().is_some_and(|own| !own.bounds.contains(name))
}

#[cfg(test)]
mod tests {
    use spinetail_protocol::shard::Bounds;

    use super::*;

    #[test]
    fn a_fresh_file_alone_means_what_its_ranges_say() {
        let at = Timestamp::from_secs;
        let arrival = |own_state, own_epoch: Option<u64>, other_state| {
            let range =
                |name: &str, state| ShardRange::new(name.into(), Bounds::default(), state, at(1));
            let own = ShardRange { epoch: own_epoch.map(at), ..range("a/c", own_state) };
            let ranges = [own, range(".shards_a/s", other_state)];
            let arrival = FileSet::Fresh { epoch: at(5) }.arrival("a/c", &ranges);
            (arrival.progress.map(|progress| progress.state.name()), arrival.is_whole)
        };
        use ShardState::*;
        assert_eq!(arrival(Sharded, Some(5), Active), (Some("sharded"), true));
        assert_eq!(arrival(Sharding, Some(5), Cleaved), (Some("sharding"), false));
        // The root is taking its last shard in.
        assert_eq!(arrival(Active, Some(5), Shrinking), (Some("sharded"), true));
        // Swift has made up a new own range.
        assert_eq!(arrival(Active, None, Active), (Some("sharded"), true));
        assert_eq!(arrival(Active, Some(5), Found), (Some("collapsed"), true));
        assert_eq!(arrival(Sharding, Some(9), Found), (None, true));
    }
}
