//! Operations on one object.

mod body;

mod download;
mod info;
mod lookup;
mod sender;
mod sources;
mod updates;
mod upload;

use std::convert::Infallible;
use std::rc::Rc;

use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::http::Method;
use spinetail_protocol::{Headers, ObjectName, PolicyIndex, Status, header};
use spinetail_ring::{Coding, RingId};

use crate::internal::Code;
use crate::placement::Placement;
use crate::quorum_write::QuorumWrite;
use crate::replies::quorum;
use crate::{Change, Client, Error, Replies};

pub use self::download::{Download, Extent};
pub use self::info::ObjectInfo;
pub use self::upload::Stored;

/// An object's name and policy, in a cluster.
#[derive(Clone)]
pub struct Object {
    client: Client,
    name: ObjectName,
    policy: PolicyIndex,
    updates_container: bool,
}

impl Client {
    /// An object under `policy`, which need not be its container's policy.
    /// [`Container::head`](crate::Container::head) gives the container's.
    pub fn object(&self, name: ObjectName, policy: PolicyIndex) -> Object {
        Object { client: self.clone(), name, policy, updates_container: true }
    }
}

impl Object {
    /// Writes send no container update, so the object's row stays as it is.
    #[must_use]
    pub fn without_container_updates(self) -> Self {
        Self { updates_container: false, ..self }
    }

    /// The object's metadata, and what each server said.
    pub async fn head(&self) -> Result<(ObjectInfo, Replies), Error> {
        let found = lookup::find(&self.read()?, 0).await?;
        Ok((found.info, found.replies))
    }

    /// Begins to read one version of the object.
    pub async fn get(&self, extent: Extent) -> Result<Download, Error> {
        download::begin(self, extent).await
    }

    /// Stores `body`. If it fails, or differs from `length` or from an `Etag` header, nothing is
    /// stored. The container is told, but need not exist.
    ///
    /// [`Error::Conflict`] means that a quorum now holds this version or a newer one.
    pub async fn put<E: Into<Box<dyn std::error::Error + Send + Sync>>>(
        &self,
        change: Change,
        length: Option<u64>,
        body: impl Stream<Item = Result<Bytes, E>>,
    ) -> Result<Stored, Error> {
        let body = body.map_err(|error| Error::Source(error.into()));
        upload::put(self, change, length, body.boxed_local()).await
    }

    /// [`Self::put`] for a body that is in memory.
    pub async fn put_bytes(&self, change: Change, body: impl Into<Bytes>) -> Result<Stored, Error> {
        let body: Bytes = body.into();
        self.put(change, Some(body.len() as u64), stream::iter([Ok::<_, Infallible>(body)])).await
    }

    /// Stores what is being read from another name, policy or cluster, with its metadata and its
    /// deadline. Headers in `change` replace the source's.
    pub async fn copy_from(&self, source: Download, change: Change) -> Result<Stored, Error> {
        let info = source.info();
        let range = source.range();
        let mut headers = info.metadata.clone();
        if range == (0..info.length) {
            headers.set_display(header::ETAG, info.etag);
        }
        headers.extend(change.headers.iter());
        self.put(Change { headers, ..change }, Some(range.end - range.start), source).await
    }

    /// Replaces the object's metadata and its deadline, and its content type if one is given.
    pub async fn post(&self, change: Change) -> Result<Replies, Error> {
        let (placement, headers) = self.prepare(change).await?;
        let needed = quorum(placement.replicas());
        let mut write = QuorumWrite::request(placement, Method::Post, &headers);
        write.wait_for_decision(Replies::is_decided).await;
        // The replicas that the primaries lack may still be on handoffs.
        if (1..needed).contains(&write.replies.successes()) {
            write.request_of_handoffs(Method::Post, &headers);
            write.wait_for_decision(|replies| replies.successes() >= needed).await;
        }
        write.into_replies().verdict()
    }

    /// Leaves a tombstone, as it does when it returns [`Error::NotFound`].
    pub async fn delete(&self, change: Change) -> Result<Replies, Error> {
        let (placement, headers) = self.prepare(change).await?;
        let needed = quorum(placement.replicas());
        let is_decided = |replies: &Replies| {
            let tombstones = replies.successes() + replies.count_of(Status::NOT_FOUND);
            replies.is_decided() || tombstones >= needed
        };
        let write = QuorumWrite::request(placement, Method::Delete, &headers);
        write.finish(is_decided).await.deletion_verdict()
    }

    async fn prepare(&self, change: Change) -> Result<(Rc<Placement>, Vec<Headers>), Error> {
        let placement = self.placement()?;
        let (timestamp, headers) = change.stamp(&self.client, Tier::Object)?;
        let headers = updates::for_each_replica(self, &placement, timestamp, headers).await?;
        Ok((placement, headers))
    }

    fn read(&self) -> Result<lookup::ObjectRead, Error> {
        Ok(lookup::ObjectRead::new(self.placement()?, self.policy, self.coding().is_some()))
    }

    fn placement(&self) -> Result<Rc<Placement>, Error> {
        Placement::new(&self.client, RingId::Object(self.policy), &[&self.name.as_str()[1..]])
    }

    fn coding(&self) -> Option<&Coding> {
        self.client.rings.conf().policies.get(self.policy)?.coding.as_ref()
    }

    /// `None` for a replicated policy.
    fn code(&self) -> Result<Option<Code>, Error> {
        Ok(self.coding().map(|coding| Code::new(coding, false)).transpose()?)
    }

    /// How many replicas a PUT needs. Under erasure coding it is one fragment more than it takes to
    /// decode.
    fn put_quorum(&self, replicas: usize) -> usize {
        self.coding().map_or(quorum(replicas), |coding| {
            (usize::from(coding.data_fragments) + 1) * usize::from(coding.duplication)
        })
    }
}
