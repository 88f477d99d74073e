//! The container or account that a request is about, and the way to its index.

use std::sync::Arc;

use spinetail_index::{Address, Deletion, Index, MetadataUpdate, NewListing};
use spinetail_protocol::constraints::{Constraints, Tier};
use spinetail_protocol::http::RequestHead;
use spinetail_protocol::listing::{Format, Page, Params, Query};
use spinetail_protocol::path::{BackendPath, Names};
use spinetail_protocol::{Headers, PolicyIndex, Refusal, Status, Timestamp, header};

use crate::config::ServerConfig;
use crate::device::Device;
use crate::server::admission::Ticket;
use crate::server::http::Response;
use crate::state::{Core, LocalArc};

const CONTAINER_SETTINGS: [&str; 4] =
    ["X-Container-Read", "X-Container-Write", "X-Container-Sync-Key", header::SYNC_TO];

pub(crate) struct ListingTarget<'a> {
    pub core: &'a Core,
    pub server: &'a ServerConfig,
    pub ticket: &'a Ticket,
    /// The request's headers.
    pub headers: &'a Headers,
    pub address: Address,
    pub account: &'a str,
    /// Empty on the account server, where a container's name is that of a row.
    pub container: &'a str,
    /// The object or container that the path names within the listing.
    pub row: Option<&'a str>,
    pub device: LocalArc<Device>,
    query: &'a [u8],
}

impl<'a> ListingTarget<'a> {
    pub(crate) fn new(
        core: &'a Core,
        server: &'a ServerConfig,
        path: &'a str,
        head: &'a RequestHead,
        ticket: &'a Ticket,
    ) -> Result<Self, Refusal> {
        let swift = core.node.swift();
        let path = BackendPath::parse(path)?;
        let Names { account, container, object } =
            path.names(&swift.constraints.auto_create_account_prefix)?;
        let (hash, container, row) = match (server.tier, container, object) {
            (Tier::Account, row, None) => (swift.salt.hash(&[account]), "", row),
            (Tier::Container, Some(name), row) => (swift.salt.hash(&[account, name]), name, row),
            _ => return Err(Status::BAD_REQUEST.because("Invalid path")),
        };
        Ok(Self {
            core,
            server,
            ticket,
            headers: &head.headers,
            address: Address { tier: server.tier, partition: path.partition, hash },
            account,
            container,
            row,
            device: core.device(server, path.device)?,
            query: head.query(),
        })
    }

    pub(crate) async fn index(&self) -> Result<&Index, Response> {
        Ok(self.device.listings(self.server.tier).await?)
    }

    /// For writes that may need space. Deletes don't ask, so that a full device can be emptied.
    pub(crate) async fn index_with_room(&self) -> Result<&Index, Response> {
        index_with_room(&self.device, self.server).await
    }

    pub(crate) fn constraints(&self) -> &'a Constraints {
        &self.core.node.swift().constraints
    }

    /// What follows the prefix of a hidden account, whose listings are created on demand.
    pub(crate) fn hidden_account(&self) -> Option<&str> {
        self.account.strip_prefix(&self.constraints().auto_create_account_prefix)
    }

    pub(crate) fn new_listing(&self, put_at: Timestamp, policy: PolicyIndex) -> NewListing {
        NewListing {
            account: self.account.into(),
            container: self.container.into(),
            put_at,
            policy,
        }
    }

    pub(crate) fn deletion(&self, at: Timestamp) -> Deletion {
        Deletion {
            at,
            is_zoned: !self.core.config().zones.peers.is_empty() && self.hidden_account().is_none(),
        }
    }

    pub(crate) fn metadata_update(&self) -> MetadataUpdate {
        let items = self.headers.iter().filter(|(name, _)| is_metadata(self.server, name));
        MetadataUpdate::new(items.collect(), self.constraints())
    }

    pub(crate) fn params(&self) -> Params {
        Params::parse(self.query)
    }

    pub(crate) fn query(&self, params: &Params) -> Result<Query, Refusal> {
        let query = match self.server.tier {
            Tier::Account => Query::for_account(params, self.constraints().account_listing_limit),
            _ => Query::for_container(params, self.constraints().container_listing_limit),
        };
        Ok(Query {
            allow_reserved: self.headers.is_true("X-Backend-Allow-Reserved-Names"),
            ..query?
        })
    }

    pub(crate) fn page(&self, format: Format) -> Page {
        let tier = self.server.tier;
        Page::new(format, tier, if tier == Tier::Account { self.account } else { self.container })
    }
}

pub(super) async fn index_with_room<'d>(
    device: &'d Arc<Device>,
    server: &ServerConfig,
) -> Result<&'d Index, Response> {
    match device.free_space.claim(0, server.fallocate_reserve).await {
        Ok(true) => Ok(device.listings(server.tier).await?),
        Ok(false) => Err(Status::INSUFFICIENT_STORAGE.because("The device is full").into()),
        Err(error) => {
            tracing::error!("can't measure the free space of {:?}: {error}", device.path);
            Err(Status::INSUFFICIENT_STORAGE.into())
        }
    }
}

/// Whether `server` stores and shows the header `name`.
pub(crate) fn is_metadata(server: &ServerConfig, name: &[u8]) -> bool {
    let is = |known: &str| name.eq_ignore_ascii_case(known.as_bytes());
    header::is_under(name, server.tier.user_meta_prefix())
        || match server.tier {
            Tier::Account => header::is_under(name, "X-Account-Sysmeta-"),
            _ => {
                header::is_under(name, "X-Container-Sysmeta-")
                    || CONTAINER_SETTINGS.into_iter().any(is)
                    || (server.allow_versions && is("X-Versions-Location"))
            }
        }
}
