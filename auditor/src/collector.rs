//! The collector: it deletes the objects of the retired instances on its list, and then the
//! instances. [`RetiredInstance`]'s module describes the list.
//!
//! A root stays on the list until its shards are collected too.

use futures::{StreamExt, stream};
use spinetail_client::internal::{
    ListingName, QueueEntry, Replicas, RetiredInstance, Shard, ShardTree, retire,
};
use spinetail_client::{Client, Error};
use spinetail_protocol::PolicyIndex;
use spinetail_protocol::call::{Call, State};
use spinetail_ring::RingDevice;
use spinetail_runtime::Tally;

use crate::emptier::{ContainerEmptier, DeletionSlots, ListedObject};
use crate::successor::{SuccessorInfo, pass_deletions_to_root, pass_to_root};

const CONCURRENT_SHARDS: usize = 8;
/// Swift's S3 layer spells a UUID in base 64.
const UPLOAD_ID_CHARS: usize = 48;

pub struct Collector<'a> {
    client: &'a Client,
    /// `None` if the other zones are unknown. Then no object is deleted that a successor might own.
    peers: Option<&'a [Client]>,
    slots: DeletionSlots,
}

/// Whether `name` is `key/upload id` or `key/upload id/part`, as S3 multipart uploads are named.
fn is_of_multipart_upload(name: &str) -> bool {
    let is_id = |text: &str| {
        text.len() == UPLOAD_ID_CHARS
            && text.bytes().all(|it| it.is_ascii_alphanumeric() || b"-_".contains(&it))
    };
    let is_upload = |name: &str| name.rsplit_once('/').is_some_and(|(_, id)| is_id(id));
    is_upload(name)
        || name
            .rsplit_once('/')
            .is_some_and(|(upload, part)| part.parse::<u32>().is_ok() && is_upload(upload))
}

impl<'a> Collector<'a> {
    pub fn new(client: &'a Client, peers: Option<&'a [Client]>) -> Self {
        Self { client, peers, slots: DeletionSlots::default() }
    }

    /// Works off this node's share of the list. Counts objects and instances.
    pub async fn run(&self, is_own: &dyn Fn(&RingDevice) -> bool) -> Tally {
        let shards = match RetiredInstance::list(self.client).shards() {
            Ok(shards) => shards,
            Err(error) => return Tally::failure(error),
        };
        let passes = stream::iter(shards.iter().filter(|shard| shard.has_primary(is_own)))
            .map(|shard| self.run_shard(shard, is_own));
        passes.buffer_unordered(CONCURRENT_SHARDS).collect::<Vec<_>>().await.into_iter().sum()
    }

    async fn run_shard(&self, shard: &Shard, is_own: &dyn Fn(&RingDevice) -> bool) -> Tally {
        let mut tally = Tally::default();
        let collect_page = async |notes: Vec<QueueEntry>| {
            for note in shard.share(notes, is_own).await {
                let name = note.name.clone();
                if let Err(error) = self.collect_listed(shard, note, &mut tally).await {
                    tally += Tally::failure(format_args!(
                        "{name} stays on the collector's list: {error}"
                    ));
                }
            }
        };
        match shard.for_each_page(collect_page).await {
            Ok(()) => tally,
            Err(error) => {
                tally
                    + Tally::failure(format_args!(
                        "can't read all of the collector's list: {error}"
                    ))
            }
        }
    }

    async fn collect_listed(
        &self,
        shard: &Shard,
        note: QueueEntry,
        tally: &mut Tally,
    ) -> Result<(), Error> {
        let instance = RetiredInstance::from_entry(&note);
        let instance =
            instance.ok_or_else(|| Error::Invalid(format!("{:?} is no time", note.topic)))?;
        self.collect(&instance, tally).await?;
        shard.remove(&[note]).await
    }

    /// Succeeds once every primary has confirmed that nothing of `instance` is left.
    pub async fn collect(
        &self,
        instance: &RetiredInstance,
        tally: &mut Tally,
    ) -> Result<(), Error> {
        let client = self.client;
        // A primary that was down has not retired it yet, and may have rows that the others lack.
        let call = Call::Retire {
            at: instance.at,
            policy: client.rings().conf().policies.default_policy().index,
        };
        let retired = Replicas::of(client, &instance.name)?.call::<State>(&call).await.all();
        let root = &instance.of_root(client).await?;
        let shards = root.retire_shards_of(client, instance).await?;
        let mut outcome = retired.map(drop).and(shards.first_failure.map_or(Ok(()), Err));
        // A shard's instance is the only way to its children, so they go first. The root goes last,
        // since its shards may pass it rows.
        for shard in shards.instances.iter().rev().filter(|shard| shard.name != instance.name) {
            let emptied = self.empty_shard(root, shard, tally).await;
            outcome = match outcome.and(emptied) {
                Ok(()) => self.emptier(root, shard)?.delete_container(shard.at).await,
                failure => failure,
            };
        }
        let emptier = self.emptier(root, instance)?;
        if root.name != instance.name {
            outcome = outcome.and(self.empty_shard(root, instance, tally).await);
        } else if !instance.name.is_in_shards_account(client) {
            let choose = async |policy, rows| self.without_successors(instance, policy, rows).await;
            outcome = outcome.and(emptier.run(choose, tally).await);
            if instance.includes_versions_and_uploads() {
                self.collect_versions(instance, tally).await?;
                self.collect_uploads(instance, tally).await?;
            }
        }
        // Otherwise it is a shard whose name does not tell its root, and only the root's turn can
        // empty it. Until then this is refused.
        outcome?;
        emptier.delete_container(instance.at).await?;
        *tally += Tally::DONE;
        Ok(())
    }

    /// For the rows in `holder`, which is `root` or one of its shards.
    fn emptier<'e>(
        &'e self,
        root: &'e RetiredInstance,
        holder: &RetiredInstance,
    ) -> Result<ContainerEmptier<'e>, Error> {
        Ok(ContainerEmptier {
            client: self.client,
            name: &root.name,
            replicas: holder.replicas(self.client)?,
            stamp: root.at,
            slots: &self.slots,
        })
    }

    async fn empty_shard(
        &self,
        root: &RetiredInstance,
        shard: &RetiredInstance,
        tally: &mut Tally,
    ) -> Result<(), Error> {
        pass_deletions_to_root(self.client, &root.name, shard).await?;
        let emptier = self.emptier(root, shard)?;
        let choose = async |policy, rows: Vec<ListedObject>| {
            let (later, mut to_delete): (Vec<_>, Vec<_>) =
                rows.into_iter().partition(|(_, written)| *written > root.at);
            if later.is_empty() {
                return Ok(to_delete);
            }
            if pass_to_root(self.client, &root.name, &emptier.replicas, policy, &later).await? {
                emptier.unlist(policy, later).await?;
            } else {
                to_delete.extend(later);
            }
            Ok(to_delete)
        };
        emptier.run(choose, tally).await
    }

    /// Returns those of `rows` that do not belong to a later container of the same name.
    async fn without_successors(
        &self,
        instance: &RetiredInstance,
        policy: PolicyIndex,
        rows: Vec<ListedObject>,
    ) -> Result<Vec<ListedObject>, Error> {
        let (later, mut to_delete): (Vec<_>, Vec<_>) =
            rows.into_iter().partition(|(_, written)| *written > instance.at);
        if let Some(peers) = self.peers.filter(|_| !later.is_empty()) {
            let hand_over = async {
                SuccessorInfo::find(self.client, peers, instance)
                    .await?
                    .hand_over(self.client, instance, policy, later)
                    .await
            };
            match hand_over.await {
                Ok(raced) => to_delete.extend(raced),
                Err(error) => tracing::warn!(
                    "can't tell yet whether {} has a successor: {error}",
                    instance.name
                ),
            }
        }
        Ok(to_delete)
    }

    /// The state of a related container (versions or uploads). `None` only if every primary says
    /// that it is absent or deleted.
    async fn related_container(&self, name: &ListingName) -> Result<Option<State>, Error> {
        let states = Replicas::of(self.client, name)?.states().await;
        let found = states.given().flatten().find(|state| !state.is_deleted).cloned();
        found.map_or_else(|| states.all().map(|_| None), |state| Ok(Some(state)))
    }

    async fn collect_versions(
        &self,
        instance: &RetiredInstance,
        tally: &mut Tally,
    ) -> Result<(), Error> {
        let versions = instance.versions();
        if let Some(state) = self.related_container(&versions.name).await? {
            retire(self.client, &versions, state.history.policy).await?;
            // It is on the list now, so it is collected even if this fails.
            if let Err(error) = Box::pin(self.collect(&versions, tally)).await {
                let name = &versions.name;
                *tally += Tally::failure(format_args!("{name} is not collected yet: {error}"));
            }
        }
        Ok(())
    }

    /// The container of a bucket's parts is an ordinary one, so whatever else it holds stays.
    async fn collect_uploads(
        &self,
        instance: &RetiredInstance,
        tally: &mut Tally,
    ) -> Result<(), Error> {
        let name = &instance.uploads();
        if self.related_container(name).await?.is_none() {
            return Ok(());
        }
        let client = self.client;
        let stamp = instance.at;
        let replicas = Replicas::of(client, name)?;
        let emptier = ContainerEmptier { client, name, replicas, stamp, slots: &self.slots };
        let choose = async |_, mut rows: Vec<ListedObject>| {
            rows.retain(|(name, _)| is_of_multipart_upload(name));
            let mut takes_later = false;
            if let Some(peers) =
                self.peers.filter(|_| rows.iter().any(|(_, written)| *written > stamp))
            {
                takes_later = !SuccessorInfo::find(client, peers, instance).await?.has_successor();
            }
            rows.retain(|(_, written)| takes_later || *written <= stamp);
            Ok(rows)
        };
        emptier
            .run_with_shards(&mut ShardTree::of(client, name, &[]).await?, choose, tally)
            .await?;
        // With zones the DELETE would spread, and take the parts of a successor's uploads.
        if self.peers.is_some_and(<[Client]>::is_empty) {
            // It is refused if anything is left in there.
            let _ = emptier.delete_container(stamp).await;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_s3_named_counts_as_an_upload() {
        let id = "ZDk4NjcyYzgtOTQzNi00ZjI4LWE1MTItOGM0ZWQ3NmY1YTMy";
        for name in [format!("a/b/{id}"), format!("key/{id}/10000")] {
            assert!(is_of_multipart_upload(&name), "{name}");
        }
        for name in [
            id.into(),
            "videos/2026/1".into(),
            format!("by-md5/{}", "0".repeat(32)),
            format!("key/{id}/notes.txt"),
        ] {
            assert!(!is_of_multipart_upload(&name), "{name}");
        }
    }
}
