//! Finding the rows whose deadlines are unknown, and filling them in: both ends of our REPLICATE
//! operations `list_containers` and `get_undated`.

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use spinetail_client::internal::{ListingName, ShardBinding};
use spinetail_client::{Pool, Timeouts};
use spinetail_index::walk::replica_at;
use spinetail_index::wire::call::extension;
use spinetail_index::wire::{WireError, items_json, parse_items, to_json};
use spinetail_index::{Address, Expiry, FeedEntry, FeedRow, Index, IndexError, Replica};
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::{Digest, NameHash, Partition, Status};
use spinetail_ring::RingDevice;
use spinetail_runtime::clock;

use super::peer_client::{PeerClient, ReplicateError};

const ROWS_PER_PAGE: usize = 1000;

/// A container, as one device has it.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct HeldContainer {
    pub account: String,
    pub container: String,
    partition: u32,
    hash: String,
    /// The end of its feed.
    pub max_row: u64,
    /// The account and the container of a shard's root.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    root: Option<(String, String)>,
}

impl HeldContainer {
    /// The container that its objects are named after: itself, or a shard's root.
    pub fn root(&self) -> ListingName {
        match &self.root {
            Some((account, container)) => ListingName::new(account, container),
            None => ListingName::new(&self.account, &self.container),
        }
    }
}

#[derive(Deserialize, Serialize)]
struct UndatedPage<T> {
    items: T,
    /// How far the feed has been searched. It is left out at the end.
    until: Option<u64>,
}

/// The reply to `list_containers`: the next few after `address`, or from the start.
pub async fn list_containers(index: &Index, after: Option<Address>) -> Result<String, IndexError> {
    let mut page = Vec::new();
    for address in index.addresses(Tier::Container, after).await? {
        let Some(Replica { account, container, state, .. }) = replica_at(index, address).await?
        else {
            continue;
        };
        let partition = address.partition.0;
        let hash = address.hash.to_string();
        let binding =
            ShardBinding::of_stamped(&ListingName::new(&account, &container), &state.metadata);
        page.push(HeldContainer {
            account,
            container,
            partition,
            hash,
            max_row: state.last_sequence,
            root: binding.map(|ShardBinding { root, .. }| (root.account, root.container)),
        });
    }
    Ok(to_json(&page))
}

/// The reply to `get_undated`: what a page of the feed has of live rows with unknown deadlines.
pub async fn get_undated(
    index: &Index,
    address: Address,
    after: u64,
) -> Result<String, IndexError> {
    let mut page = match replica_at(index, address).await? {
        Some(replica) => {
            index.feed((address, replica.id), after, ROWS_PER_PAGE, clock::now()).await?
        }
        None => Vec::new(),
    };
    let until = page.last().map(|entry| entry.sequence);
    page.retain(|entry| {
        matches!(&entry.row, FeedRow::Object(_, row) if row.expiry == Expiry::Unknown && !row.is_deleted)
    });
    Ok(to_json(&UndatedPage { items: items_json(page), until }))
}

/// A client of one device of the container ring. Errors are messages for the operator.
pub struct ContainerDevice<'a> {
    pub pool: &'a Pool,
    pub device: &'a RingDevice,
    pub timeouts: Timeouts,
}

impl ContainerDevice<'_> {
    /// The next few containers: none after the last, and `None` from stock Swift.
    pub async fn containers(
        &self,
        after: Option<&HeldContainer>,
    ) -> Result<Option<Vec<HeldContainer>>, String> {
        let call = json!(["list_containers", extension(json!({"from_start": after.is_none()}))]);
        match self.call(after, &call).await {
            Err(ReplicateError::Refused(Status::NOT_FOUND, _)) => Ok(None),
            reply => parse(reply).map(Some),
        }
    }

    /// Some rows with unknown deadlines, and where to go on. `None` at the end of the feed.
    pub async fn undated(
        &self,
        container: &HeldContainer,
        after: u64,
    ) -> Result<Option<(Vec<FeedEntry>, u64)>, String> {
        let call = json!(["get_undated", extension(json!({"after": after}))]);
        let page: UndatedPage<Vec<Value>> = parse(self.call(Some(container), &call).await)?;
        let rows = parse_items(Tier::Container, page.items).map_err(|error| error.to_string())?;
        Ok(page.until.filter(|&until| until > after).map(|until| (rows, until)))
    }

    pub async fn merge(
        &self,
        container: &HeldContainer,
        rows: Vec<FeedEntry>,
    ) -> Result<(), String> {
        match self.call(Some(container), &json!(["merge_items", items_json(rows), null])).await {
            // It was a handoff, and has been removed meanwhile.
            Ok(_) | Err(ReplicateError::Refused(Status::NOT_FOUND, _)) => Ok(()),
            Err(failure) => Err(failure.to_string()),
        }
    }

    async fn call(
        &self,
        container: Option<&HeldContainer>,
        call: &Value,
    ) -> Result<Bytes, ReplicateError> {
        let partition = Partition(container.map_or(0, |it| it.partition));
        let hash = container.and_then(|it| NameHash::from_hex(&it.hash));
        let peer_client =
            PeerClient { pool: self.pool, peer: self.device, timeouts: self.timeouts };
        peer_client
            .replicate(partition, hash.unwrap_or(NameHash(Digest([0; 16]))), call.to_string())
            .await
    }
}

fn parse<T: DeserializeOwned>(reply: Result<Bytes, ReplicateError>) -> Result<T, String> {
    let parsed = reply.and_then(|body| Ok(serde_json::from_slice(&body).map_err(WireError::from)?));
    parsed.map_err(|failure| failure.to_string())
}
