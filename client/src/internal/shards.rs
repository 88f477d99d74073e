//! Which root a shard belongs to, and all the shards that a root has.

use std::cell::OnceCell;
use std::collections::BTreeSet;

use futures::{StreamExt, stream};
use spinetail_protocol::call::StampedMetadata;
use spinetail_protocol::shard::{self, ShardRange};
use spinetail_protocol::{Headers, Timestamp};

use super::{Answers, ListingName, RangeListing, Replicas};
use crate::{Client, Error};

pub(super) const CONCURRENT_SHARDS: usize = 16;

/// What a shard's metadata says of its root.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ShardBinding {
    /// The shard's objects are named after this container.
    pub root: ListingName,
    root_instance: Option<Timestamp>,
}

impl ShardBinding {
    /// `None` if `name` is no shard.
    pub fn of(name: &ListingName, metadata: &Headers) -> Option<Self> {
        let (account, container) = shard::root_of(metadata)?;
        let root = ListingName { account, container };
        let root_instance = shard::root_instance_of(&name.container, metadata);
        (root != *name).then_some(Self { root, root_instance })
    }

    pub fn of_stamped(name: &ListingName, metadata: &StampedMetadata) -> Option<Self> {
        let live = metadata.iter().filter(|(_, (value, _))| !value.is_empty());
        Self::of(name, &live.map(|(key, (value, _))| (key, value)).collect())
    }

    /// Whether the shard went with an instance of its root that was retired by then.
    pub fn is_retired_by(&self, retired_at: Timestamp) -> bool {
        self.root_instance.is_some_and(|instance| instance < retired_at)
    }

    /// Whether the shard is known to be a successor's.
    pub(super) fn is_later_than(&self, retired_at: Timestamp) -> bool {
        self.root_instance.is_some_and(|instance| instance >= retired_at)
    }
}

fn hidden_prefix(client: &Client) -> &str {
    &client.rings.conf().constraints.auto_create_account_prefix
}

impl ListingName {
    /// The hidden account that has the shards of this account's containers.
    pub fn shards_account(&self, client: &Client) -> Self {
        Self::new(&shard::shards_account(hidden_prefix(client), &self.account), "")
    }

    pub fn is_in_shards_account(&self, client: &Client) -> bool {
        self.account.starts_with(&shard::shards_account(hidden_prefix(client), ""))
    }

    /// The root that a shard's name points to, for when its metadata is not at hand.
    pub fn root_in_name(&self, client: &Client) -> Option<Self> {
        let root = shard::root_in_name(hidden_prefix(client), &self.account, &self.container);
        root.map(|(account, container)| Self { account, container })
    }
}

/// A container that a range names.
pub(super) struct NamedShard {
    pub name: ListingName,
    /// Whether it was split from the shard that names it.
    pub is_child: bool,
}

/// One walk from a root through its shards, and through theirs. It goes on past failures.
pub(super) struct ShardWalk<'a> {
    pub client: &'a Client,
    pub root: &'a ListingName,
    pub first_failure: OnceCell<Error>,
}

impl<'a> ShardWalk<'a> {
    pub(super) fn new(client: &'a Client, root: &'a ListingName) -> Self {
        Self { client, root, first_failure: OnceCell::new() }
    }

    /// What the primaries in reach have answered.
    pub(super) fn given<T>(&self, answers: Answers<T>) -> Vec<T> {
        if let Some(failure) = answers.failures().next() {
            self.first_failure.get_or_init(|| failure.clone().into());
        }
        answers.0.into_iter().flatten().collect()
    }

    pub(super) fn merged_ranges(&self, answers: Answers<Option<RangeListing>>) -> Vec<ShardRange> {
        shard::merge_ranges(self.given(answers).into_iter().flatten().flat_map(|it| it.ranges))
    }

    /// A wrong range must not lead a job into another container's rows.
    pub(super) fn check_root(&self, shard: &ListingName, root: &ListingName) -> Result<(), Error> {
        if root == self.root { Ok(()) } else { Err(self.foreign(shard)) }
    }

    fn foreign(&self, name: &ListingName) -> Error {
        let root = self.root;
        Error::Invalid(format!("{root} has a range for {name}, which is not one of its shards"))
    }

    /// Visits each of `first`, and each container that a visit's ranges name, once. A visit gives
    /// `None` to pass a container by. Parents come before their children.
    pub(super) async fn run<T>(
        &self,
        first: impl IntoIterator<Item = ListingName>,
        visit: impl AsyncFn(&NamedShard) -> Result<Option<(T, Vec<ShardRange>)>, Error>,
    ) -> Vec<(T, Vec<ShardRange>)> {
        let account = self.root.shards_account(self.client).account;
        let mut seen = BTreeSet::from([self.root.clone()]);
        let mut level =
            Vec::from_iter(first.into_iter().map(|name| NamedShard { name, is_child: false }));
        let mut found = Vec::new();
        while !level.is_empty() {
            level.retain(|shard| seen.insert(shard.name.clone()));
            let visits = stream::iter(std::mem::take(&mut level)).map(async |shard| {
                if shard.name.account != account {
                    return Err(self.foreign(&shard.name));
                }
                Ok(visit(&shard).await?.map(|visited| (shard.name.parts().join("/"), visited)))
            });
            for outcome in visits.buffered(CONCURRENT_SHARDS).collect::<Vec<_>>().await {
                match outcome {
                    Ok(Some((parent, (item, ranges)))) => {
                        level.extend(ranges.iter().map(|range| NamedShard {
                            name: ListingName::of_range(range),
                            is_child: range.is_child_of(&parent),
                        }));
                        found.push((item, ranges));
                    }
                    Ok(None) => {}
                    Err(error) => drop(self.first_failure.set(error)),
                }
            }
        }
        found
    }
}

/// Every container that may have rows of a root: the shards that any replica names, superseded ones
/// too, and theirs in turn.
pub struct ShardTree {
    /// Each list of ranges is merged from all primaries.
    pub root_ranges: Vec<ShardRange>,
    /// Parents come before their children.
    pub shards: Vec<(ListingName, Vec<ShardRange>)>,
    /// If this is set, shards may be missing.
    pub first_failure: Option<Error>,
}

impl ShardTree {
    /// `others` are shards that the root may have forgotten.
    pub async fn of(
        client: &Client,
        root: &ListingName,
        others: &[ListingName],
    ) -> Result<Self, Error> {
        let walk = ShardWalk::new(client, root);
        let root_ranges = walk.merged_ranges(Replicas::of(client, root)?.all_ranges().await);
        let visit = async |NamedShard { name, .. }: &NamedShard| {
            let answers = Replicas::of(client, name)?.all_ranges().await;
            let bindings = answers.given().flatten().map(|it| ShardBinding::of(name, &it.headers));
            bindings.flatten().try_for_each(|binding| walk.check_root(name, &binding.root))?;
            Ok(Some((name.clone(), walk.merged_ranges(answers))))
        };
        let first = root_ranges.iter().map(ListingName::of_range).chain(others.iter().cloned());
        let shards = walk.run(first, visit).await;
        Ok(Self { root_ranges, shards, first_failure: walk.first_failure.into_inner() })
    }
}
