//! The shards of a retired instance.
//!
//! A root's ranges go with its retired instance. Each shard that they name is then retired in turn,
//! which stops its sharder, and gives rows that arrive late an instance that gets collected.

use spinetail_protocol::Timestamp;
use spinetail_protocol::call::{Call, State};
use spinetail_protocol::shard::{self, ShardRange};

use super::shards::{NamedShard, ShardWalk};
use super::{ListingName, Replicas, RetiredInstance, ShardBinding, report_deletion};
use crate::{Client, Error};

pub struct RetiredShards {
    /// Parents come before their children.
    pub instances: Vec<RetiredInstance>,
    /// If this is set, some shards or some of their replicas are not retired yet.
    pub first_failure: Option<Error>,
}

/// The time at which to retire a shard whose root was retired at `root_at`. A replica that was made
/// after that would take itself for a successor.
fn retirement_time(root_at: Timestamp, states: &[State]) -> Timestamp {
    let needed = states.iter().map(|State { history, .. }| {
        let after_put = history.put_at.shifted(1).filter(|_| history.put_at > root_at);
        history.instance.max(after_put.unwrap_or_default())
    });
    needed.fold(root_at, Timestamp::max)
}

impl RetiredInstance {
    /// This instance if it is a root's, or else that of the shard's root.
    pub async fn of_root(&self, client: &Client) -> Result<Self, Error> {
        let Some(name) = self.name.root_in_name(client) else { return Ok(self.clone()) };
        let states = Replicas::of(client, &name)?.states().await.of_majority()?;
        let retirements = states.iter().flatten().map(|state| state.history.instance);
        let latest = retirements.filter(|at| !at.is_zero()).max();
        Ok(Self { name, at: latest.map_or(self.at, |latest| latest.min(self.at)) })
    }

    /// Retires the shards of `holder`, which is this root's instance or one of its shards'.
    pub async fn retire_shards_of(
        &self,
        client: &Client,
        holder: &Self,
    ) -> Result<RetiredShards, Error> {
        let walk = ShardWalk::new(client, &self.name);
        let mut ranges = walk.merged_ranges(holder.replicas(client)?.all_ranges().await);
        ranges.retain(|range| ListingName::of_range(range) != holder.name);
        let mut shards = self.retire_shards(client, &ranges).await;
        shards.first_failure = walk.first_failure.into_inner().or(shards.first_failure);
        Ok(shards)
    }

    /// Retires those containers named by `ranges` that belong to this root's instance, and their
    /// own shards.
    pub async fn retire_shards(&self, client: &Client, ranges: &[ShardRange]) -> RetiredShards {
        let walk = ShardWalk::new(client, &self.name);
        let visit = async |shard: &NamedShard| self.retire_shard(&walk, shard).await;
        let retired = walk.run(ranges.iter().map(ListingName::of_range), visit).await;
        RetiredShards {
            instances: retired.into_iter().map(|(instance, _)| instance).collect(),
            first_failure: walk.first_failure.into_inner(),
        }
    }

    /// Returns the shard's instance and its ranges, or `None` if it is a successor's shard. A root
    /// replica that heard late of the retirement may have taken such a shard's report.
    async fn retire_shard(
        &self,
        walk: &ShardWalk<'_>,
        NamedShard { name, is_child }: &NamedShard,
    ) -> Result<Option<(Self, Vec<ShardRange>)>, Error> {
        let client = walk.client;
        let replicas = Replicas::of(client, name)?;
        let states = Vec::from_iter(replicas.states().await.of_majority()?.into_iter().flatten());
        let binding =
            states.iter().find_map(|state| ShardBinding::of_stamped(name, &state.history.metadata));
        binding.iter().try_for_each(|binding| walk.check_root(name, &binding.root))?;
        let named_at = shard::name_timestamp(&name.parts().join("/"));
        let is_bound_here = match binding {
            Some(binding) => !binding.is_later_than(self.at),
            None => named_at.is_none_or(|named_at| named_at < self.at),
        };
        let is_retired = states.iter().any(|state| !state.history.instance.is_zero());
        if !(is_bound_here || *is_child || is_retired) {
            return Ok(None);
        }
        let instance = Self { name: name.clone(), at: retirement_time(self.at, &states) };
        let default_policy = client.rings.conf().policies.default_policy().index;
        let policy = states.first().map_or(default_policy, |state| state.history.policy);
        walk.given(replicas.call::<State>(&Call::Retire { at: instance.at, policy }).await);
        if states.iter().any(|state| !state.is_deleted) {
            // If this fails, the `update` job reports it.
            let _ = report_deletion(client, name, policy, instance.at).await;
        }
        let ranges = walk.merged_ranges(instance.replicas(client)?.all_ranges().await);
        Ok(Some((instance, ranges)))
    }
}

#[cfg(test)]
mod tests {
    use spinetail_protocol::call::History;

    use super::*;

    #[test]
    fn a_shard_that_was_made_after_the_purge_is_retired_after_its_creation() {
        let at = Timestamp::from_secs;
        let time = |instance, put_at| {
            let history = History { instance, put_at, ..History::default() };
            retirement_time(at(10), &[State::default(), State { history, ..State::default() }])
        };
        assert_eq!(time(Timestamp::ZERO, at(5)), at(10));
        let late = time(Timestamp::ZERO, at(20));
        assert_eq!((late, time(late, at(20))), (at(20).shifted(1).unwrap(), late));
    }
}
