//! A retired instance, as the collector sees it: it can be listed, emptied and deleted.

use bytes::Bytes;
use spinetail_protocol::http::Method;
use spinetail_protocol::listing::Format;
use spinetail_protocol::{Status, header};
use spinetail_runtime::clock;

use super::{read, requested_policy, rows};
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
            let list =
                async |page| retired.list(policy, query.clone(), now, page, read::render).await;
            read::listing(target, policy, format, render_page(target, format, list).await?)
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
