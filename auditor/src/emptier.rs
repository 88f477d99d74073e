//! Deletes the objects that a container lists. Both the reaper and the collector use it.
//!
//! It holds one page at a time. A row is deleted only once every primary of its object has the
//! tombstone, so whatever fails is still listed for the next pass.

use bytes::Bytes;
use futures::{StreamExt, stream};
use spinetail_client::internal::{ListingName, MergedListing, Replicas, RowUpdate, ShardTree};
use spinetail_client::{Change, Client, Error, Reply};
use spinetail_protocol::http::Method;
use spinetail_protocol::{ObjectName, PolicyIndex, Status, Timestamp, header};
use spinetail_runtime::{Tally, give_way};
use tokio::sync::Semaphore;

/// Listings leave a timestamp's offset out. Swift's own are far smaller than this.
pub(crate) const ABOVE_ANY_OFFSET: u64 = 1 << 16;
/// Enough tombstones at once to share the devices' syncs well.
const CONCURRENT_OBJECTS: usize = 128;

/// An object's name, and the time under which it is listed.
pub(crate) type ListedObject = (String, Timestamp);

/// Bounds the deletions that one pass has under way, over all of its containers.
pub struct DeletionSlots(Semaphore);

impl Default for DeletionSlots {
    fn default() -> Self {
        Self(Semaphore::new(CONCURRENT_OBJECTS))
    }
}

pub(crate) struct ContainerEmptier<'a> {
    pub client: &'a Client,
    /// The container that the objects are named after.
    pub name: &'a ListingName,
    /// Those of that container, or of one of its shards.
    pub replicas: Replicas,
    /// The tombstones' timestamp. A version that is later gets a tombstone just above its own
    /// timestamp.
    pub stamp: Timestamp,
    pub slots: &'a DeletionSlots,
}

/// Late enough to beat the listed version, and too early for anything uploaded after both.
fn tombstone_time(stamp: Timestamp, listed: Timestamp) -> Timestamp {
    stamp.max(listed.plus_offset(ABOVE_ANY_OFFSET))
}

/// A 404 has stored the tombstone too, and a 409 has a newer version in its place.
fn confirms_deletion(reply: &Reply) -> bool {
    reply.status.is_success() || [Status::NOT_FOUND, Status::CONFLICT].contains(&reply.status)
}

impl ContainerEmptier<'_> {
    /// Deletes those of each page's objects that `choose` returns, and counts them in `tally`.
    /// Success means that all primaries were heard, and that all of those objects are gone.
    pub(crate) async fn run(
        &self,
        choose: impl AsyncFn(PolicyIndex, Vec<ListedObject>) -> Result<Vec<ListedObject>, Error>,
        tally: &mut Tally,
    ) -> Result<(), Error> {
        let mut failure = None;
        // Rows under another policy than the container's wait for the reconciler, and have objects
        // too.
        for policy in self.client.rings().conf().policies.iter().map(|policy| policy.index) {
            let replicas = self.replicas.clone().with_header(header::POLICY_INDEX, policy);
            let mut listing = MergedListing::new(self.client, replicas.clone(), "");
            while let Some(page) = listing.next_page().await? {
                let page = page.into_iter().map(|(name, row)| (name, row.last_modified)).collect();
                let deletions = stream::iter(choose(policy, page).await?)
                    .map(|(name, listed)| self.delete(policy, name, listed));
                let mut deletions = deletions.buffer_unordered(CONCURRENT_OBJECTS);
                let mut deleted_rows = Vec::new();
                while let Some(deletion) = deletions.next().await {
                    deleted_rows.extend(deletion.map_err(|error| failure = Some(error)));
                }
                tally.done += deleted_rows.len() as u64;
                if !deleted_rows.is_empty() {
                    failure = replicas.update(&deleted_rows).await.all().err().or(failure);
                }
            }
            failure = listing.first_failure.or(failure);
        }
        failure.map_or(Ok(()), Err)
    }

    /// As [`Self::run`], and then the same for each of the container's shards. Rows move in that
    /// direction too.
    pub(crate) async fn run_with_shards(
        &self,
        tree: &mut ShardTree,
        choose: impl AsyncFn(PolicyIndex, Vec<ListedObject>) -> Result<Vec<ListedObject>, Error>,
        tally: &mut Tally,
    ) -> Result<(), Error> {
        let mut outcome = self.run(&choose, tally).await;
        for (shard, _) in &tree.shards {
            let emptier = ContainerEmptier { replicas: Replicas::of(self.client, shard)?, ..*self };
            outcome = outcome.and(emptier.run(&choose, tally).await);
        }
        outcome.and(tree.first_failure.take().map_or(Ok(()), Err))
    }

    /// Takes `rows` out of the listing, and leaves their objects alone.
    pub(crate) async fn unlist(
        &self,
        policy: PolicyIndex,
        rows: Vec<ListedObject>,
    ) -> Result<(), Error> {
        let tombstone =
            |(name, listed)| RowUpdate::tombstone(name, policy, tombstone_time(self.stamp, listed));
        let tombstones = Vec::from_iter(rows.into_iter().map(tombstone));
        self.replicas.update(&tombstones).await.all().map(drop)
    }

    async fn delete(
        &self,
        policy: PolicyIndex,
        name: String,
        listed: Timestamp,
    ) -> Result<RowUpdate, Error> {
        let _slot = self.slots.0.acquire().await;
        give_way().await;
        let at = tombstone_time(self.stamp, listed);
        let path = ObjectName::new(&self.name.account, &self.name.container, &name);
        let path = path.ok_or_else(|| Error::Corrupt("a listing has an empty name".into()))?;
        let mut object = self.client.object(path, policy);
        // A version later than `stamp` may have a pending update that will yet reach a successor.
        // So its deletion sends a container update too.
        if listed <= self.stamp {
            object = object.without_container_updates();
        }
        let outcome = object.delete(Change::at(at)).await;
        if outcome
            .as_ref()
            .map_or_else(Error::replies, Some)
            .is_some_and(|it| it.every_primary(confirms_deletion))
        {
            return Ok(RowUpdate::tombstone(name, policy, at));
        }
        Err(outcome.map_or_else(
            |error| error,
            |replies| Error::Unconfirmed(format!("{name:?} at {replies}")),
        ))
    }

    /// Deletes the container itself on every primary.
    pub(crate) async fn delete_container(&self, at: Timestamp) -> Result<(), Error> {
        let replicas = self.replicas.clone().with_header(header::TIMESTAMP, at);
        replicas.send(Method::Delete, "", Bytes::new()).await.all().map(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tombstone_beats_the_listed_version_and_no_later_upload() {
        let [older, stamp, raced] = [1, 2, 3].map(Timestamp::from_secs);
        assert_eq!(tombstone_time(stamp, older), stamp);
        let above = tombstone_time(stamp, raced);
        let next_tick = raced.shifted(1).unwrap();
        assert!(raced.plus_offset(3) < above && above < next_tick);
    }
}
