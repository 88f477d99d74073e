//! The container server. Its containers are never sharded.

mod account_update;
mod read;
mod retired;
mod row_format;
mod rows;
mod write;

use bytes::Bytes;
use spinetail_protocol::http::Method;
use spinetail_protocol::{PolicyIndex, Refusal, Status, header};

use crate::server::http::Outcome;
use crate::server::listing::{ListingTarget, invalid_header};

const RECORD_TYPE: &str = "X-Backend-Record-Type";

pub(crate) async fn handle(target: &ListingTarget<'_>, method: Method, body: Bytes) -> Outcome {
    // All but rows are boxed, so that the commonest request stays small.
    match (method, target.row) {
        (Method::Put, Some(object)) => rows::put(target, object).await,
        (Method::Delete, Some(object)) => rows::delete(target, object).await,
        _ if target.headers.contains(header::RETIRED_AT) => {
            Box::pin(retired::handle(target, method, body)).await
        }
        (Method::Get, _) => Box::pin(read::get(target)).await,
        (Method::Head, _) => Box::pin(read::head(target)).await,
        (_, Some(_)) => Err(Status::BAD_REQUEST.because("Invalid path").into()),
        (Method::Put, None) => Box::pin(write::put(target)).await,
        (Method::Post, None) => Box::pin(write::post(target)).await,
        (Method::Delete, None) => Box::pin(write::delete(target)).await,
        (Method::Update, None) => Box::pin(rows::update(target, body)).await,
        _ => Err(Status::METHOD_NOT_ALLOWED.into()),
    }
}

fn requested_policy(target: &ListingTarget) -> Result<Option<PolicyIndex>, Refusal> {
    if !target.headers.contains(header::POLICY_INDEX) {
        return Ok(None);
    }
    let policies = &target.core.node.swift().policies;
    let policy = target.headers.parsed(header::POLICY_INDEX).and_then(|index| policies.get(index));
    policy.map(|policy| Some(policy.index)).ok_or_else(|| invalid_header(header::POLICY_INDEX))
}

fn is_about_shards(target: &ListingTarget) -> bool {
    target.headers.get(RECORD_TYPE).is_some_and(|kind| kind.eq_ignore_ascii_case(b"shard"))
}
