//! The container server.

mod account_update;
mod describe;
mod peers;
mod read;
mod retired;
mod row_format;
mod rows;
mod shard_ranges;
mod write;

use bytes::Bytes;
use spinetail_index::{IndexError, Rejection};
use spinetail_protocol::http::Method;
use spinetail_protocol::{PolicyIndex, Refusal, Status, header, shard};

use crate::server::http::{Outcome, Response};
use crate::server::listing::{ListingTarget, invalid_header};

/// What a request says that it is about.
#[derive(Clone, Copy, PartialEq, Eq)]
enum RecordType {
    Unstated,
    Object,
    Shard,
    /// Ranges if the replica lists by them, and otherwise objects.
    Auto,
}

impl RecordType {
    fn of(target: &ListingTarget) -> Self {
        match target.headers.get(shard::RECORD_TYPE) {
            Some(word) if word.eq_ignore_ascii_case(b"auto") => Self::Auto,
            Some(word) if word.eq_ignore_ascii_case(b"shard") => Self::Shard,
            Some(word) if word.eq_ignore_ascii_case(b"object") => Self::Object,
            _ => Self::Unstated,
        }
    }
}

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
        (Method::Put, None) => Box::pin(write::put(target, body)).await,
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

/// Shards are made by the sharder alone, so that a late row can't bring one back.
fn is_on_demand(target: &ListingTarget) -> bool {
    match target.headers.get(shard::AUTO_CREATE) {
        None | Some(b"") => {
            target.hidden_account().is_some_and(|name| !name.starts_with("shards_"))
        }
        Some(value) => header::is_true(value),
    }
}

/// For a write that would have created the container, had it named a policy.
fn refuse_missing(target: &ListingTarget, error: IndexError) -> Response {
    if error.fault == Rejection::Missing.into() && is_on_demand(target) {
        invalid_header(header::POLICY_INDEX).into()
    } else {
        error.into()
    }
}
