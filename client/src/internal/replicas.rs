//! The replicas of one account or container, asked one by one.

use std::fmt;
use std::rc::Rc;

use bytes::Bytes;
use futures::future::join_all;
use serde::Serialize;
use serde::de::DeserializeOwned;
use spinetail_protocol::call::{Call, Remnant, State};
use spinetail_protocol::http::{Method, RequestHead};
use spinetail_protocol::{Headers, Partition, PolicyIndex, Status, Timestamp, header};
use spinetail_ring::{RingDevice, RingId};
use spinetail_runtime::clock;
use spinetail_runtime::net::NetError;

use super::{Answers, Failure, ListingName};
use crate::placement::Placement;
use crate::{Client, Error, Reply, backend_target};

/// A row in the body of a container's UPDATE.
#[derive(Clone, Debug, Serialize)]
pub struct RowUpdate {
    pub(super) name: String,
    pub(super) created_at: Timestamp,
    pub(super) size: u64,
    pub(super) content_type: &'static str,
    pub(super) etag: &'static str,
    pub(super) deleted: u8,
    pub(super) storage_policy_index: PolicyIndex,
}

impl RowUpdate {
    pub fn tombstone(name: String, policy: PolicyIndex, at: Timestamp) -> Self {
        Self {
            name,
            created_at: at,
            size: 0,
            content_type: "application/deleted",
            etag: "noetag",
            deleted: 1,
            storage_policy_index: policy,
        }
    }
}

#[derive(Clone)]
pub struct Replicas {
    placement: Rc<Placement>,
    headers: Headers,
}

impl Replicas {
    /// The name is not checked, so it may be reserved, and of any length.
    pub fn of(client: &Client, name: &ListingName) -> Result<Self, Error> {
        let ring = if name.is_account() { RingId::Account } else { RingId::Container };
        let headers = Headers::new().with("X-Backend-Allow-Reserved-Names", "true");
        Ok(Self { placement: Placement::new(client, ring, &name.parts())?, headers })
    }

    #[must_use]
    pub fn with_header(mut self, name: &str, value: impl fmt::Display) -> Self {
        self.headers.set_display(name, value);
        self
    }

    pub fn primaries(&self) -> &[RingDevice] {
        &self.placement.primaries
    }

    /// `suffix` follows the listing's path: a query, or a row's name. Any status but success is a
    /// failure.
    pub async fn request(
        &self,
        position: usize,
        method: Method,
        suffix: &str,
        body: Bytes,
    ) -> Result<Reply, Failure> {
        let placement = &self.placement;
        let device = self.placement.device(position);
        // A device that hangs would otherwise cost a timeout for each name.
        let outcome = if placement.is_suspect(position) {
            Err(NetError::TimedOut)
        } else {
            let outcome = placement.exchange(position, method, suffix, &self.headers, body).await;
            placement.answer(position, outcome).outcome
        };
        match outcome {
            Ok(reply) if reply.status.is_success() => Ok(reply),
            Ok(reply) => Err(Failure::of_reply(device, &reply)),
            Err(error) => Err(Failure::new(device, None, error)),
        }
    }

    /// `None` from a primary that answers 404.
    pub async fn send(&self, method: Method, suffix: &str, body: Bytes) -> Answers<Option<Reply>> {
        let send = async |position| match self.request(position, method, suffix, body.clone()).await
        {
            Err(failure) if failure.status == Some(Status::NOT_FOUND) => Ok(None),
            outcome => outcome.map(Some),
        };
        Answers(join_all((0..self.primaries().len()).map(send)).await)
    }

    /// Whether a primary, spinetail or stock, says that the account is deleted.
    pub async fn tells_of_deleted_account(&self, primary: usize) -> bool {
        let reply = self.placement.request(primary, Method::Head, "", &self.headers).await;
        reply.is_ok_and(|reply| crate::replies::tells_of_deleted_account(&reply))
    }

    /// Merges `rows` into each primary that has the container. A hidden one is created.
    pub async fn update(&self, rows: &impl Serialize) -> Answers<Option<Reply>> {
        let body = serde_json::to_vec(rows).expect("rows have only text for keys");
        let stamped = self.clone().with_header(header::TIMESTAMP, clock::now());
        stamped.send(Method::Update, "", body.into()).await
    }

    pub async fn call_one<T: DeserializeOwned>(
        &self,
        position: usize,
        call: &Call,
    ) -> Result<T, Failure> {
        let reply = self.request(position, Method::Call, "", call.encode().into()).await?;
        self.parse(position, &reply)
    }

    pub fn parse<T: DeserializeOwned>(&self, position: usize, reply: &Reply) -> Result<T, Failure> {
        parse(self.placement.device(position), reply)
    }

    pub async fn call<T: DeserializeOwned>(&self, call: &Call) -> Answers<T> {
        Answers(join_all((0..self.primaries().len()).map(|at| self.call_one(at, call))).await)
    }

    /// `None` from a primary that has no such listing.
    pub async fn states(&self) -> Answers<Option<State>> {
        self.call(&Call::State {}).await
    }

    /// The states on the first handoffs. A handoff that does not answer is left out.
    pub async fn states_on_handoffs(&self) -> Vec<State> {
        let ask = async |at| self.call_one::<Option<State>>(at, &Call::State {}).await.ok()?;
        join_all(self.placement.handoff_positions().map(ask)).await.into_iter().flatten().collect()
    }

    /// A device's next retired instances, or deleted accounts. Empty after the last.
    pub async fn remnants(
        client: &Client,
        device: &RingDevice,
        after: &str,
    ) -> Result<Vec<Remnant>, Failure> {
        let head = RequestHead::new(
            Method::Call,
            backend_target(&device.name, Partition(0), &[]),
            Headers::new(),
        );
        let body = Call::Remnants { after: after.into() }.encode().into();
        let reply = client.pool.request(client.address(device), head, body, client.timeouts).await;
        match reply.map_err(|error| Failure::new(device, None, error.source))? {
            reply if reply.status.is_success() => parse(device, &reply),
            reply => Err(Failure::of_reply(device, &reply)),
        }
    }
}

fn parse<T: DeserializeOwned>(device: &RingDevice, reply: &Reply) -> Result<T, Failure> {
    serde_json::from_slice(&reply.body).map_err(|error| {
        Failure::new(device, Some(reply.status), format_args!("its reply makes no sense: {error}"))
    })
}
