//! Reading and writing the shard ranges of a container's replicas.

use bytes::Bytes;
use futures::future::join_all;
use spinetail_protocol::http::Method;
use spinetail_protocol::shard::{self, ShardRange, ShardingState};
use spinetail_protocol::{Headers, PolicyIndex, Status, Timestamp, header};
use spinetail_runtime::clock;

use super::{Answers, Failure, ListingName, Replicas};
use crate::Reply;

/// What one replica answered to a GET of its ranges.
#[derive(Clone, Debug)]
pub struct RangeListing {
    pub ranges: Vec<ShardRange>,
    pub state: ShardingState,
    /// When the container's name was last retired.
    pub instance: Timestamp,
    pub headers: Headers,
}

impl Replicas {
    /// `query` is quoted, and may be empty. `None` from a primary that answers 404.
    pub async fn get_ranges(&self, query: &str) -> Answers<Option<RangeListing>> {
        let asking = self.clone().with_header(shard::RECORD_TYPE, "shard");
        let suffix = &format!("?format=json&{query}");
        let get = async |position| match asking
            .request(position, Method::Get, suffix, Bytes::new())
            .await
        {
            Err(failure) if failure.status == Some(Status::NOT_FOUND) => Ok(None),
            outcome => self.range_listing(position, outcome?).map(Some),
        };
        Answers(join_all((0..self.primaries().len()).map(get)).await)
    }

    /// Every stored range, with the own one and deleted ones, even of a deleted container.
    pub async fn all_ranges(&self) -> Answers<Option<RangeListing>> {
        let asking = self.clone().with_header(shard::INCLUDE_DELETED, true);
        asking.with_header(shard::OVERRIDE_DELETED, true).get_ranges("states=found,auditing").await
    }

    fn range_listing(&self, position: usize, reply: Reply) -> Result<RangeListing, Failure> {
        Ok(RangeListing {
            ranges: self.parse(position, &reply)?,
            state: reply.headers.parsed(shard::SHARDING_STATE).unwrap_or_default(),
            instance: reply.headers.parsed(header::RETIRED_AT).unwrap_or_default(),
            headers: reply.headers,
        })
    }

    /// Merges `ranges` into each primary. `None` from one that answers 404.
    pub async fn put_ranges(&self, ranges: &[ShardRange]) -> Answers<Option<Reply>> {
        self.putting_ranges().send(Method::Put, "", unreported_json(ranges)).await
    }

    pub async fn put_ranges_to(
        &self,
        position: usize,
        ranges: &[ShardRange],
    ) -> Result<Reply, Failure> {
        self.putting_ranges().request(position, Method::Put, "", unreported_json(ranges)).await
    }

    /// Has a PUT of ranges create the container, as a shard of `root`.
    #[must_use]
    pub fn creating_shard(
        self,
        root: &ListingName,
        root_instance: Timestamp,
        policy: PolicyIndex,
    ) -> Self {
        self.with_header(shard::AUTO_CREATE, "True")
            .with_header(header::POLICY_INDEX, policy)
            .with_header(shard::QUOTED_ROOT, shard::quoted_root(&root.account, &root.container))
            .with_header(shard::SHARDING, "True")
            .with_header(shard::ROOT_INSTANCE, root_instance)
    }

    fn putting_ranges(&self) -> Self {
        self.clone()
            .with_header(shard::RECORD_TYPE, "shard")
            .with_header(header::CONTENT_TYPE, "application/json")
            .with_header(header::TIMESTAMP, clock::now())
    }
}

/// Whether a range is reported is for the shard alone to know.
fn unreported_json(ranges: &[ShardRange]) -> Bytes {
    let unreported = ranges.iter().map(|range| ShardRange { is_reported: false, ..range.clone() });
    serde_json::to_vec(&Vec::from_iter(unreported)).expect("all keys are text").into()
}
