//! A retired instance, as the collector sees it: it can be listed, emptied and deleted.

use bytes::Bytes;
use spinetail_index::wire::{items_json, to_json};
use spinetail_index::{FeedEntry, FeedRow};
use spinetail_protocol::http::Method;
use spinetail_protocol::listing::Format;
use spinetail_protocol::{Status, header};
use spinetail_runtime::clock;

use super::{RecordType, read, requested_policy, rows, shard_ranges};
use crate::server::http::{Outcome, Response};
use crate::server::listing::{ListingTarget, invalid_header, render_page};

pub(super) async fn handle(target: &ListingTarget<'_>, method: Method, body: Bytes) -> Outcome {
    let index = target.index().await?;
    let policy = requested_policy(target)?;
    let now = clock::now();
    let retired =
        target.headers.parsed(header::RETIRED_AT).and_then(|at| index.retired(target.address, at));
    let retired = retired.ok_or_else(|| invalid_header(header::RETIRED_AT))?;
    match (method, target.row) {
        (Method::Get, None) => {
            let params = target.params();
            let query = target.query(&params)?;
            let format = Format::negotiate(&params, target.headers)?;
            if RecordType::of(target) == RecordType::Shard {
                let seen = retired.summary(now).await?;
                return shard_ranges::get(target, &params, &query, format, seen, Some(retired))
                    .await;
            }
            let list =
                async |page| retired.list(policy, query.clone(), now, page, read::render).await;
            read::listing(target, policy, format, render_page(target, format, list).await?)
        }
        // In the form of an UPDATE's body, for the collector to pass on to a shard's root.
        (Method::Get, Some(name)) => {
            let policy = policy.ok_or_else(|| invalid_header(header::POLICY_INDEX))?;
            let row = retired.row(policy, name.into(), now).await?.ok_or(Status::NOT_FOUND)?;
            let entry =
                FeedEntry { sequence: 0, name: name.into(), row: FeedRow::Object(policy, row) };
            Ok(Response::new(Status::OK)
                .with_body("application/json", to_json(&items_json(vec![entry]))))
        }
        (Method::Update, None) => {
            let rows = rows::parse(target, body).await?;
            let policy = policy.or(rows.first().map(|(policy, ..)| *policy)).unwrap_or_default();
            retired.merge(target.new_listing(now, policy), rows, now).await?;
            Ok(Response::new(Status::ACCEPTED))
        }
        (Method::Delete, None) => {
            retired.discard(0, now).await?;
            Ok(Response::new(Status::NO_CONTENT))
        }
        _ => Err(Status::BAD_REQUEST.because("A retired instance is remove-only").into()),
    }
}
