//! Operations on one account.

use std::rc::Rc;

use spinetail_protocol::Headers;
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::http::Method;
use spinetail_protocol::listing::Total;
use spinetail_ring::RingId;
use spinetail_runtime::net::NetError;

use super::read::ListingRead;
use super::{ContainerEntry, ListOptions, Listing};
use crate::internal::ListingName;
use crate::placement::Placement;
use crate::quorum_write::QuorumWrite;
use crate::replies::bad_reply;
use crate::{Change, Client, Error, Replies, Reply};

/// An account's name, in a cluster.
#[derive(Clone)]
pub struct Account {
    pub(super) client: Client,
    pub(super) name: String,
}

/// An account, as one replica has it. Its totals trail those of its containers.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct AccountInfo {
    /// How many containers it has.
    pub containers: u64,
    /// How many objects they have.
    pub objects: u64,
    /// The sum of the objects' lengths.
    pub bytes: u64,
    /// All of the reply's headers, metadata among them.
    pub headers: Headers,
}

impl AccountInfo {
    fn parse(Reply { headers, .. }: &Reply) -> Result<Self, NetError> {
        let total = |name| match headers.parsed(name) {
            Some(Total(total)) => Ok(total),
            None => Err(bad_reply("an account without totals")),
        };
        Ok(Self {
            containers: total("X-Account-Container-Count")?,
            objects: total("X-Account-Object-Count")?,
            bytes: total("X-Account-Bytes-Used")?,
            headers: headers.clone(),
        })
    }
}

impl Client {
    /// An account, which need not exist.
    pub fn account(&self, account: &str) -> Result<Account, Error> {
        self.check_name(Tier::Account, account)?;
        Ok(Account { client: self.clone(), name: account.into() })
    }
}

impl Account {
    /// The account's totals and metadata, and what each server said.
    pub async fn head(&self) -> Result<(AccountInfo, Replies), Error> {
        let placement = &*self.placement()?;
        let headers = &Headers::new();
        let parse = AccountInfo::parse;
        let read = ListingRead { placement, method: Method::Head, query: "", headers, parse };
        read.best(self.client.freshness).await
    }

    /// The account's containers.
    pub fn list(&self, options: ListOptions) -> Result<Listing<ContainerEntry>, Error> {
        let max_page = self.client.rings.conf().constraints.account_listing_limit;
        Ok(Listing::new(self.placement()?, ListingName::new(&self.name, ""), options, max_page))
    }

    /// Creates the account, or adds to its metadata.
    pub async fn put(&self, change: Change) -> Result<Replies, Error> {
        self.write(Method::Put, change).await
    }

    /// Adds to the account's metadata. An empty value removes a key.
    pub async fn post(&self, change: Change) -> Result<Replies, Error> {
        self.write(Method::Post, change).await
    }

    /// Marks the account as deleted, empty or not, which has the reaper remove all that it holds.
    pub async fn delete(&self, change: Change) -> Result<Replies, Error> {
        self.write(Method::Delete, change).await
    }

    async fn write(&self, method: Method, change: Change) -> Result<Replies, Error> {
        let placement = self.placement()?;
        let headers = vec![change.stamp(&self.client, Tier::Account)?.1; placement.replicas()];
        QuorumWrite::request(placement, method, &headers)
            .finish(Replies::is_decided)
            .await
            .verdict()
    }

    pub(super) fn placement(&self) -> Result<Rc<Placement>, Error> {
        Placement::new(&self.client, RingId::Account, &[&self.name])
    }
}
