//! PUT, POST and DELETE of a container.

use bytes::Bytes;
use spinetail_index::ContainerPut;
use spinetail_protocol::{PolicyIndex, Refusal, Status, Timestamp, header, sync_to};
use spinetail_runtime::clock;

use super::account_update::update_account;
use super::{RecordType, peers, requested_policy, shard_ranges};
use crate::server::http::{Outcome, Response, required_timestamp};
use crate::server::listing::{ListingTarget, invalid_header};
use crate::state::read_realms;

const DEFAULT_POLICY: &str = "X-Backend-Storage-Policy-Default";

pub(super) async fn put(target: &ListingTarget<'_>, body: Bytes) -> Outcome {
    let time = required_timestamp(target.headers)?;
    check_sync_to(target).await?;
    if RecordType::of(target) == RecordType::Shard {
        return shard_ranges::put(target, time, body).await;
    }
    let index = target.index_with_room().await?;
    let requested = requested_policy(target)?;
    let put = ContainerPut {
        listing: target.new_listing(time, requested.map_or_else(|| default_policy(target), Ok)?),
        policy_is_explicit: requested.is_some(),
        metadata: target.metadata_update(),
    };
    let awaits_ranges = match index.summary(target.address, clock::now()).await? {
        Some(summary) => summary.sharding.awaits_ranges(),
        None => create_if_sharded(target, time).await?,
    };
    let (created, row) = index.put_container(target.address, put, clock::now()).await?;
    // Without the ranges, it would report the container as empty.
    if !awaits_ranges {
        update_account(target, row).await?;
    }
    let status = if created { Status::CREATED } else { Status::ACCEPTED };
    Ok(Response::new(status).with_display(header::POLICY_INDEX, row.policy))
}

/// Returns whether the missing replica is one of a sharded container, and now awaits its ranges.
async fn create_if_sharded(target: &ListingTarget<'_>, time: Timestamp) -> Result<bool, Response> {
    let Some(policy) = target.ticket.outside_queue(peers::policy_if_sharded(target)).await else {
        return Ok(false);
    };
    let new = target.new_listing(time, policy);
    target.index().await?.create_awaiting_ranges(target.address, new, clock::now()).await?;
    Ok(true)
}

/// The proxy's default wins, so that replicas agree while a new `swift.conf` is rolled out.
fn default_policy(target: &ListingTarget) -> Result<PolicyIndex, Refusal> {
    if target.headers.contains(DEFAULT_POLICY) {
        target.headers.parsed(DEFAULT_POLICY).ok_or_else(|| invalid_header(DEFAULT_POLICY))
    } else {
        Ok(target.core.node.swift().policies.default_policy().index)
    }
}

pub(super) async fn post(target: &ListingTarget<'_>) -> Outcome {
    let time = required_timestamp(target.headers)?;
    check_sync_to(target).await?;
    let index = target.index_with_room().await?;
    let metadata = target.metadata_update();
    let counts_as_put = !target.headers.is_true("X-Backend-No-Timestamp-Update");
    index.post_container(target.address, time, counts_as_put, metadata, clock::now()).await?;
    Ok(Response::new(Status::NO_CONTENT))
}

pub(super) async fn delete(target: &ListingTarget<'_>) -> Outcome {
    let time = required_timestamp(target.headers)?;
    let index = target.index().await?;
    let (existed, row) =
        index.delete_container(target.address, target.deletion(time), clock::now()).await?;
    update_account(target, row).await?;
    Ok(Response::new(if existed { Status::NO_CONTENT } else { Status::NOT_FOUND }))
}

async fn check_sync_to(target: &ListingTarget<'_>) -> Result<(), Refusal> {
    let Some(value) = target.headers.get(header::SYNC_TO) else { return Ok(()) };
    let realms = read_realms(&target.core.node).await;
    sync_to::check(&String::from_utf8_lossy(value), &target.server.allowed_sync_hosts, &realms)
}
