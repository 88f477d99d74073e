//! Changes to a container's rows: PUT and DELETE of one, and UPDATE of many.

use bytes::Bytes;
use spinetail_index::wire::parse_update;
use spinetail_index::{Fault, Index, NewListing, ObjectRow, Rejection};
use spinetail_protocol::{PolicyIndex, Refusal, Status, Timestamp, header};
use spinetail_runtime::clock;

use super::{requested_policy, row_format};
use crate::server::http::{Outcome, Response, required_timestamp};
use crate::server::listing::{ListingTarget, invalid_header};

pub(super) async fn put(target: &ListingTarget<'_>, object: &str) -> Outcome {
    let time = required_timestamp(target.headers)?;
    let index = target.index_with_room().await?;
    merge(target, index, object, row_format::from_headers(target.headers, time)?).await?;
    Ok(Response::new(Status::CREATED))
}

pub(super) async fn delete(target: &ListingTarget<'_>, object: &str) -> Outcome {
    let time = required_timestamp(target.headers)?;
    merge(target, target.index().await?, object, ObjectRow::tombstone(time)).await?;
    Ok(Response::new(Status::NO_CONTENT))
}

async fn merge(
    target: &ListingTarget<'_>,
    index: &Index,
    object: &str,
    row: ObjectRow,
) -> Result<(), Response> {
    let policy = requested_policy(target)?.unwrap_or_default();
    let new = on_demand(target, row.data_at, policy);
    let rows = vec![(policy, object.into(), row)];
    Ok(index.merge_objects(target.address, new, rows, clock::now()).await?)
}

pub(super) async fn update(target: &ListingTarget<'_>, body: Bytes) -> Outcome {
    let time = required_timestamp(target.headers)?;
    let index = target.index_with_room().await?;
    let policy = requested_policy(target)?;
    let rows = parse(target, body).await?;
    let new = policy.and_then(|policy| on_demand(target, time, policy));
    match index.merge_objects(target.address, new, rows, clock::now()).await {
        Ok(()) => Ok(Response::new(Status::ACCEPTED)),
        Err(error)
            if error.fault == Fault::Rejected(Rejection::Missing) && is_on_demand(target) =>
        {
            Err(invalid_header(header::POLICY_INDEX).into())
        }
        Err(error) => Err(error.into()),
    }
}

pub(super) async fn parse(
    target: &ListingTarget<'_>,
    body: Bytes,
) -> Result<Vec<(PolicyIndex, String, ObjectRow)>, Refusal> {
    // Megabytes of JSON would hold the core up.
    let rows = target.device.workers.run(move || parse_update(&body)).await;
    rows.map_err(|error| Status::BAD_REQUEST.because(format!("Invalid rows: {error}")))
}

/// The container to create for these rows, should it be missing.
fn on_demand(target: &ListingTarget, time: Timestamp, policy: PolicyIndex) -> Option<NewListing> {
    is_on_demand(target).then(|| target.new_listing(time.normal(), policy))
}

/// Shards are made by the sharder alone, so that a late row can't bring one back.
fn is_on_demand(target: &ListingTarget) -> bool {
    match target.headers.get("X-Backend-Auto-Create") {
        None | Some(b"") => {
            target.hidden_account().is_some_and(|name| !name.starts_with("shards_"))
        }
        Some(value) => header::is_true(value),
    }
}
