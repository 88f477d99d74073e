//! Changes to a container's rows: PUT and DELETE of one, and UPDATE of many.

use bytes::Bytes;
use spinetail_index::wire::parse_update;
use spinetail_index::{Index, NewListing, ObjectRow};
use spinetail_protocol::shard::{self, ShardRange};
use spinetail_protocol::{PolicyIndex, Refusal, Status, Timestamp, path};
use spinetail_runtime::clock;

use super::{is_on_demand, refuse_missing, requested_policy, row_format};
use crate::server::http::{Outcome, Response, required_timestamp};
use crate::server::listing::ListingTarget;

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
    let row = (policy, object.into(), row);
    let accepts_redirect = target.headers.is_true("X-Backend-Accept-Redirect");
    let hidden_prefix = &target.constraints().auto_create_account_prefix;
    let root = target
        .hidden_account()
        .and_then(|_| shard::root_in_name(hidden_prefix, target.account, target.container))
        .map(|(account, container)| format!("{account}/{container}"));
    if !accepts_redirect && root.is_none() {
        return Ok(index.merge_objects(target.address, new, vec![row], clock::now()).await?);
    }
    // An old updater would take a quoted location for the name itself.
    let accepts_quoted = target.headers.is_true("X-Backend-Accept-Quoted-Location");
    let may_redirect = move |range: &ShardRange, object: &str| {
        let is_plain = || [&range.name, object].iter().all(|name| path::quote(name) == *name);
        accepts_redirect && (accepts_quoted || is_plain())
    };
    let merge = index.merge_or_redirect(target.address, new, row, root, may_redirect, clock::now());
    Box::pin(merge).await?.map_or(Ok(()), |range| Err(redirect(&range, object)))
}

fn redirect(range: &ShardRange, object: &str) -> Response {
    Response::new(Status::MOVED_PERMANENTLY)
        .with("Location", &*path::quote(&format!("/{}/{object}", range.name)))
        .with("X-Backend-Location-Is-Quoted", "true")
        .with_display("X-Backend-Redirect-Timestamp", range.timestamp)
}

pub(super) async fn update(target: &ListingTarget<'_>, body: Bytes) -> Outcome {
    let time = required_timestamp(target.headers)?;
    let index = target.index_with_room().await?;
    let policy = requested_policy(target)?;
    let rows = parse(target, body).await?;
    let new = policy.and_then(|policy| on_demand(target, time, policy));
    let outcome = index.merge_objects(target.address, new, rows, clock::now()).await;
    outcome.map_err(|error| refuse_missing(target, error))?;
    Ok(Response::new(Status::ACCEPTED))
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
