//! Retiring a container, and the collector's list of retired instances.
//!
//! An *instance* is one life of a container's name. Retiring it frees the name at once, and leaves
//! its objects for the collector to delete.
//!
//! Each replica retires the instance in one commit. If the caller stops after that, nothing leaks:
//! each node puts its retired instances on the list by itself, and a deleted container reports to
//! its account.
//!
//! # Format of the list, version 1
//!
//! The list is a [`Queue`] in the containers `.retired_containers/shard-N`. An entry's topic is the
//! retirement's timestamp, and its count is the number of objects that the instance had. An offset
//! of 1 in the timestamp marks a plain DELETE in a cluster with zones. Unlike a purge, that takes
//! neither old versions nor multipart uploads. A root's entry stands for its shards too.

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use spinetail_protocol::call::{Call, State};
use spinetail_protocol::http::Method;
use spinetail_protocol::path::{RESERVED, quote};
use spinetail_protocol::shard::ShardingState;
use spinetail_protocol::{PolicyIndex, Timestamp, header};
use spinetail_runtime::clock;

use super::shards::CONCURRENT_SHARDS;
use super::{ListingName, Queue, QueueEntry, RangeListing, Replicas};
use crate::{Client, Error};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RetiredInstance {
    pub name: ListingName,
    pub at: Timestamp,
}

impl RetiredInstance {
    /// The retirement that carries out a client's DELETE. The offset distinguishes it from a purge.
    pub fn after_delete(name: ListingName, deleted_at: Timestamp) -> Self {
        Self { name, at: deleted_at.plus_offset(1) }
    }

    /// Only a purge takes a container's old versions and multipart uploads with it.
    pub fn includes_versions_and_uploads(&self) -> bool {
        self.at.offset() == 0 && !self.name.container.starts_with(RESERVED)
    }

    /// The container in which Swift keeps this one's old versions.
    pub fn versions(&self) -> Self {
        let container = format!("\0versions\0{}", self.name.container);
        Self { name: ListingName { container, ..self.name.clone() }, at: self.at }
    }

    /// The container in which Swift's S3 layer keeps this one's multipart uploads.
    pub fn uploads(&self) -> ListingName {
        ListingName { container: format!("{}+segments", self.name.container), ..self.name.clone() }
    }

    pub fn list(client: &Client) -> Queue {
        Queue::new(client, "retired_containers", "shard")
    }

    pub fn from_entry(note: &QueueEntry) -> Option<Self> {
        let at = note.topic.parse().ok().filter(|at: &Timestamp| !at.is_zero())?;
        (!note.name.is_account()).then(|| Self { name: note.name.clone(), at })
    }

    fn note(&self, objects: u64) -> QueueEntry {
        QueueEntry {
            name: self.name.clone(),
            topic: self.at.to_string(),
            at: clock::now(),
            count: objects,
        }
    }

    pub async fn is_listed(&self, client: &Client) -> Result<bool, Error> {
        let list = Self::list(client);
        if let Some(name) = self.name.root_in_name(client)
            && list.contains(&Self { name, at: self.at }.note(0)).await?
        {
            return Ok(true);
        }
        list.contains(&self.note(0)).await
    }

    /// Puts it on the collector's list. Returns false if it was there already.
    pub async fn enlist(&self, client: &Client, objects: u64) -> Result<bool, Error> {
        if self.is_listed(client).await? {
            return Ok(false);
        }
        let mut failures = Self::list(client).add(&[self.note(objects)]).await;
        failures.pop_first().map_or(Ok(true), |(_, why)| Err(Error::Unconfirmed(why)))
    }

    /// Its replicas, which answer a GET, an UPDATE and a DELETE as a container's do.
    pub fn replicas(&self, client: &Client) -> Result<Replicas, Error> {
        Ok(Replicas::of(client, &self.name)?.with_header(header::RETIRED_AT, self.at))
    }

    /// The most objects that any primary in reach still lists, or that its shards do.
    pub async fn objects_left(&self, client: &Client) -> Result<u64, Error> {
        let replicas = self.replicas(client)?;
        let listings = replicas.all_ranges().await.at_least(1)?;
        let is_sharded = |listing: &RangeListing| listing.state == ShardingState::Sharded;
        let Some(sharded) = listings.into_iter().flatten().find(is_sharded) else {
            return Ok(object_count(&replicas).await?.unwrap_or(0));
        };
        let shards = sharded.ranges.iter().filter(|range| {
            range.state.is_counted()
                && !range.is_deleted
                && ListingName::of_range(range) != self.name
        });
        let counts = stream::iter(shards).map(async |range| {
            let shard = Self { name: ListingName::of_range(range), at: self.at };
            match object_count(&shard.replicas(client)?).await? {
                Some(count) => Ok::<_, Error>(count),
                // It is collected, or is not retired yet.
                None => Ok(object_count(&Replicas::of(client, &shard.name)?).await?.unwrap_or(0)),
            }
        });
        let add = async |sum: u64, count| Ok(sum.saturating_add(count));
        counts.buffer_unordered(CONCURRENT_SHARDS).try_fold(0, add).await
    }
}

/// The highest among the primaries in reach. `None` if none has the listing.
async fn object_count(replicas: &Replicas) -> Result<Option<u64>, Error> {
    let replies = replicas.send(Method::Get, "?limit=0", Bytes::new()).await.at_least(1)?;
    let counts = replies
        .iter()
        .flatten()
        .filter_map(|reply| reply.headers.parsed("X-Container-Object-Count"));
    Ok(counts.max())
}

/// Retires a container on a majority of its primaries at least, lists it for the collector, and
/// takes it out of its account. `policy` is for a replica that has never had it.
pub async fn retire(
    client: &Client,
    instance: &RetiredInstance,
    policy: PolicyIndex,
) -> Result<(), Error> {
    let RetiredInstance { name, at } = instance;
    let states: Vec<State> =
        Replicas::of(client, name)?.call(&Call::Retire { at: *at, policy }).await.of_majority()?;
    let objects = object_count(&instance.replicas(client)?).await?;
    instance.enlist(client, objects.unwrap_or(0)).await?;
    if states.iter().all(|state| state.is_deleted)
        && let Err(error) = report_deletion(client, name, states[0].history.policy, *at).await
    {
        // The `update` job will report it later.
        tracing::warn!("{name} is still listed in its account: {error}");
    }
    Ok(())
}

/// Tells an account, deleted or not, that its container is gone.
pub async fn report_deletion(
    client: &Client,
    name: &ListingName,
    policy: PolicyIndex,
    at: Timestamp,
) -> Result<(), Error> {
    let account = Replicas::of(client, &name.of_account())?
        .with_header("X-Put-Timestamp", Timestamp::ZERO)
        .with_header("X-Delete-Timestamp", at)
        .with_header("X-Object-Count", 0)
        .with_header("X-Bytes-Used", 0)
        .with_header(header::POLICY_INDEX, policy)
        .with_header(header::OVERRIDE_DELETED, "yes");
    let row = format!("/{}", quote(&name.container));
    account.send(Method::Put, &row, Bytes::new()).await.of_majority().map(drop)
}
