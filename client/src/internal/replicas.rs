//! The replicas of one account or container, asked one by one.

use std::fmt;
use std::rc::Rc;

use bytes::Bytes;
use futures::future::join_all;
use serde::Serialize;
use serde::de::DeserializeOwned;
use spinetail_protocol::call::{Call, Remnant, State};
use spinetail_protocol::http::{Method, RequestHead};
use spinetail_protocol::{Digest, Headers, Partition, PolicyIndex, Status, Timestamp, header};
use spinetail_ring::{RingDevice, RingId};
use spinetail_runtime::clock;
use spinetail_runtime::net::NetError;

use crate::placement::Placement;
use crate::replies::majority;
use crate::{Client, Error, Reply, backend_target};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ListingName {
    pub account: String,
    /// Empty for an account.
    pub container: String,
}

impl ListingName {
    pub fn new(account: &str, container: &str) -> Self {
        Self { account: account.into(), container: container.into() }
    }

    pub fn is_account(&self) -> bool {
        self.container.is_empty()
    }

    pub fn of_account(&self) -> Self {
        Self::new(&self.account, "")
    }

    pub fn parts(&self) -> Vec<&str> {
        [&*self.account, &self.container].into_iter().filter(|part| !part.is_empty()).collect()
    }

    /// Spreads names evenly, and alike in every cluster.
    pub(super) fn digest(&self) -> u128 {
        u128::from_be_bytes(Digest::of(self.parts().join("/")).0)
    }
}

/// Quoted and escaped.
impl fmt::Display for ListingName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}", self.parts().join("/"))
    }
}

/// Why one device did not do as it was asked.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{device}: {why}")]
pub struct Failure {
    device: String,
    /// `None` if it did not answer.
    pub status: Option<Status>,
    why: String,
}

impl Failure {
    pub fn is_from_stock_server(&self) -> bool {
        self.status == Some(Status::METHOD_NOT_ALLOWED)
    }

    /// Whether the server is well, and holds that the request is out of date.
    pub fn is_refusal(&self) -> bool {
        self.status.is_some_and(|status| [Status::NOT_FOUND, Status::CONFLICT].contains(&status))
    }

    fn new(device: &RingDevice, status: Option<Status>, why: impl fmt::Display) -> Self {
        Self { device: format!("{}/{}", device.address, device.name), status, why: why.to_string() }
    }

    fn of_reply(device: &RingDevice, reply: &Reply) -> Self {
        let reason = String::from_utf8_lossy(&reply.body[..reply.body.len().min(200)]);
        let why = match reply.status {
            Status::METHOD_NOT_ALLOWED => "it is not a spinetail replication server".into(),
            status => format!("{status} {:?}", reason.trim()),
        };
        Self::new(device, Some(reply.status), why)
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        Self::Unconfirmed(failure.to_string())
    }
}

/// Each primary's answer, in the ring's order.
pub struct Answers<T>(pub Vec<Result<T, Failure>>);

impl<T> Answers<T> {
    pub fn given(&self) -> impl Iterator<Item = &T> {
        self.0.iter().flatten()
    }

    pub fn failures(&self) -> impl Iterator<Item = &Failure> {
        self.0.iter().filter_map(|answer| answer.as_ref().err())
    }

    pub fn all(self) -> Result<Vec<T>, Error> {
        let needed = self.0.len();
        self.at_least(needed)
    }

    pub fn of_majority(self) -> Result<Vec<T>, Error> {
        let needed = majority(self.0.len());
        self.at_least(needed)
    }

    pub fn at_least(self, needed: usize) -> Result<Vec<T>, Error> {
        if self.given().count() < needed {
            let failures: Vec<_> = self.failures().map(Failure::to_string).collect();
            return Err(Error::Unconfirmed(failures.join("; ")));
        }
        Ok(self.0.into_iter().flatten().collect())
    }
}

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
    /// Unlike a client's, this name may be a reserved one of any length.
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

    /// `suffix` follows the listing's path: a query, or a row's name. Any status but success is a failure.
    async fn request(
        &self,
        position: usize,
        method: Method,
        suffix: &str,
        body: Bytes,
    ) -> Result<Reply, Failure> {
        let (placement, device) = (&self.placement, self.placement.device(position));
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

    /// Whether a primary of any make says that the account is deleted.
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

    pub(super) fn parse<T: DeserializeOwned>(
        &self,
        position: usize,
        reply: &Reply,
    ) -> Result<T, Failure> {
        parse(self.placement.device(position), reply)
    }

    pub async fn call<T: DeserializeOwned>(&self, call: &Call) -> Answers<T> {
        Answers(join_all((0..self.primaries().len()).map(|at| self.call_one(at, call))).await)
    }

    /// `None` from a primary that has no such listing.
    pub async fn states(&self) -> Answers<Option<State>> {
        self.call(&Call::State {}).await
    }

    /// Those that the first handoffs have, as far as they answer.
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
