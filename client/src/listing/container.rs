//! Operations on one container.

use std::rc::Rc;

use spinetail_protocol::constraints::Tier;
use spinetail_protocol::http::Method;
use spinetail_protocol::listing::Total;
use spinetail_protocol::shard::{SHARDING_STATE, ShardingState};
use spinetail_protocol::{Headers, ObjectName, PolicyIndex, Timestamp, header};
use spinetail_ring::{RingError, RingId};
use spinetail_runtime::net::NetError;

use super::read::{ListingRead, OBJECT_COUNT, put_timestamp};
use super::{Account, ListOptions, Listing, ObjectEntry};
use crate::internal::ListingName;
use crate::placement::Placement;
use crate::quorum_write::QuorumWrite;
use crate::replies::bad_reply;
use crate::{Change, Client, Error, Object, Replies, Reply};

/// A container's name, in a cluster.
#[derive(Clone)]
pub struct Container {
    account: Account,
    name: String,
}

/// A container, as one replica has it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ContainerInfo {
    /// The storage policy of its objects.
    pub policy: PolicyIndex,
    /// How many objects it lists. If it is sharded, that is as its shards last reported.
    pub objects: u64,
    /// The sum of their lengths.
    pub bytes: u64,
    /// Of its last PUT or POST.
    pub put_timestamp: Timestamp,
    /// All of the reply's headers, metadata among them.
    pub headers: Headers,
}

impl ContainerInfo {
    fn parse(Reply { headers, .. }: &Reply) -> Result<Self, NetError> {
        let parse = || {
            Some(Self {
                policy: headers.parsed(header::POLICY_INDEX)?,
                objects: headers.parsed::<Total>(OBJECT_COUNT)?.0,
                bytes: headers.parsed::<Total>("X-Container-Bytes-Used")?.0,
                put_timestamp: put_timestamp(headers)?,
                headers: headers.clone(),
            })
        };
        parse().ok_or_else(|| bad_reply("a container without a policy, totals or a timestamp"))
    }
}

impl Client {
    /// A container, which need not exist.
    pub fn container(&self, account: &str, container: &str) -> Result<Container, Error> {
        self.check_name(Tier::Container, container)?;
        Ok(Container { account: self.account(account)?, name: container.into() })
    }
}

impl Container {
    /// An object in this container, under `policy`.
    pub fn object(&self, name: &str, policy: PolicyIndex) -> Result<Object, Error> {
        let name = ObjectName::new(&self.account.name, &self.name, name);
        let name = name.ok_or_else(|| Error::Invalid("the object's name can't be empty".into()))?;
        Ok(self.account.client.object(name, policy))
    }

    /// The container's policy, totals and metadata, and what each server said.
    pub async fn head(&self) -> Result<(ContainerInfo, Replies), Error> {
        let placement = &*self.placement()?;
        let headers = &Headers::new();
        let parse = ContainerInfo::parse;
        let read = ListingRead { placement, method: Method::Head, query: "", headers, parse };
        let (info, replies) = read.best(self.account.client.freshness).await?;
        let has_shards =
            info.headers.parsed(SHARDING_STATE).is_some_and(ShardingState::lists_ranges);
        placement.client.pool.shard_maps.expect(placement, has_shards);
        Ok((info, replies))
    }

    /// The container's objects, wherever its shards have them.
    pub fn list(&self, options: ListOptions) -> Result<Listing<ObjectEntry>, Error> {
        let max_page = self.account.client.rings.conf().constraints.container_listing_limit;
        let name = ListingName::new(&self.account.name, &self.name);
        Ok(Listing::new(self.placement()?, name, options, max_page))
    }

    /// Creates the container in an account that exists, or adds to its metadata. Without a
    /// `policy`, a new container gets the default and an old one keeps its own.
    pub async fn put(&self, policy: Option<PolicyIndex>, change: Change) -> Result<Replies, Error> {
        let policies = &self.account.client.rings.conf().policies;
        let (name, index) = match policy {
            Some(index) if policies.get(index).is_none() => {
                return Err(RingError::NoSuchPolicy(index).into());
            }
            Some(index) => (header::POLICY_INDEX, index),
            None => ("X-Backend-Storage-Policy-Default", policies.default_policy().index),
        };
        self.write(Method::Put, change.with(name, index.to_string())).await
    }

    /// Creates the account and the container unless they exist. Returns the container's policy,
    /// which is not `policy` if it had another.
    pub async fn create_if_missing(
        &self,
        policy: Option<PolicyIndex>,
    ) -> Result<PolicyIndex, Error> {
        if let Err(error) = self.account.head().await {
            let Error::NotFound { .. } = error else { return Err(error) };
            self.account.put(Change::default()).await?;
        }
        match self.head().await {
            Err(Error::NotFound { .. }) => {}
            found => return Ok(found?.0.policy),
        }
        match self.put(policy, Change::default()).await {
            // Another client may have been quicker.
            Ok(_) | Err(Error::Conflict(_)) => Ok(self.head().await?.0.policy),
            Err(error) => Err(error),
        }
    }

    /// Adds to the container's metadata. An empty value removes a key.
    pub async fn post(&self, change: Change) -> Result<Replies, Error> {
        self.write(Method::Post, change).await
    }

    /// Deletes the container. It is a conflict if it lists any object.
    pub async fn delete(&self, change: Change) -> Result<Replies, Error> {
        self.write(Method::Delete, change).await
    }

    async fn write(&self, method: Method, change: Change) -> Result<Replies, Error> {
        let placement = self.placement()?;
        let (_, common) = change.stamp(&self.account.client, Tier::Container)?;
        let mut headers = vec![common; placement.replicas()];
        if method != Method::Post {
            placement.client.pool.shard_maps.forget(&placement);
            let account = self.account.placement()?;
            for primary in 0..account.replicas() {
                let headers = &mut headers[primary % placement.replicas()];
                account.name_for_update(primary, "X-Account", headers);
            }
        }
        QuorumWrite::request(placement, method, &headers)
            .finish(Replies::is_decided)
            .await
            .verdict()
    }

    fn placement(&self) -> Result<Rc<Placement>, Error> {
        Placement::new(&self.account.client, RingId::Container, &[&self.account.name, &self.name])
    }
}
