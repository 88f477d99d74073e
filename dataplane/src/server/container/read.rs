//! GET and HEAD of a container.

use bytes::Bytes;
use spinetail_index::{Entry, Etag, ObjectRow, Summary};
use spinetail_protocol::http::date;
use spinetail_protocol::listing::{Format, ObjectItem};
use spinetail_protocol::{Headers, PolicyIndex, Status, header};
use spinetail_runtime::clock;

use super::{RECORD_TYPE, is_about_shards, requested_policy};
use crate::server::http::{Outcome, Response};
use crate::server::listing::{
    ListingTarget, PUT_TIMESTAMP, ReservedPage, is_metadata, listing_response, render_page,
};

const SHARD_FORMAT: &str = "X-Backend-Record-Shard-Format";

pub(super) async fn head(target: &ListingTarget<'_>) -> Outcome {
    let format = Format::negotiate(&target.params(), target.headers)?;
    let summary = target.index().await?.summary(target.address, clock::now()).await?;
    Ok(listing_response(describe(target, &live(summary, false)?), format, None))
}

pub(super) async fn get(target: &ListingTarget<'_>) -> Outcome {
    let params = target.params();
    let query = target.query(&params)?;
    let format = Format::negotiate(&params, target.headers)?;
    if is_about_shards(target) {
        return get_shard_ranges(target, format).await;
    }
    let policy = requested_policy(target)?;
    let index = target.index().await?;
    let list = async |page| {
        index.list_objects(target.address, policy, query.clone(), clock::now(), page, render).await
    };
    listing(target, policy, format, render_page(target, format, list).await?)
}

pub(super) fn listing(
    target: &ListingTarget,
    policy: Option<PolicyIndex>,
    format: Format,
    listed: Option<(Summary, Bytes)>,
) -> Outcome {
    let (summary, page) = listed.unzip();
    let summary = live(summary, false)?;
    let headers = describe(target, &summary).with(RECORD_TYPE, "object").with_display(
        "X-Backend-Record-Storage-Policy-Index",
        policy.unwrap_or(summary.standing.policy),
    );
    Ok(listing_response(headers, format, page))
}

/// This server never shards, so the list is always empty.
async fn get_shard_ranges(target: &ListingTarget<'_>, format: Format) -> Outcome {
    let request = target.headers;
    let summary = target.index().await?.summary(target.address, clock::now()).await?;
    let summary = live(summary, request.is_true("X-Backend-Override-Deleted"))?;
    let is_brief =
        request.get(SHARD_FORMAT).is_some_and(|form| form.eq_ignore_ascii_case(b"namespace"));
    let headers = describe(target, &summary)
        .with(RECORD_TYPE, "shard")
        .with(SHARD_FORMAT, if is_brief { "namespace" } else { "full" });
    Ok(listing_response(headers, format, Some(target.page(format).finish().into())))
}

pub(super) fn render(page: &mut ReservedPage, entry: Entry<ObjectRow<&str>>) {
    let (name, row) = match entry {
        Entry::Subdir(name) => return page.subdir(name),
        Entry::Row(name, row) => (name, row),
    };
    let etag = match row.etag {
        Etag::Md5(digest) => &digest.hex(),
        Etag::Text(text) => text,
    };
    page.object(ObjectItem {
        name,
        etag,
        bytes: row.swift_bytes.unwrap_or(row.size),
        content_type: row.content_type,
        last_modified: row.meta_at,
    });
}

/// Even a 404 carries the container's timestamps, by which the proxy detects stale replicas.
fn live(summary: Option<Summary>, even_if_deleted: bool) -> Result<Summary, Response> {
    match summary {
        Some(summary) if even_if_deleted || !summary.is_deleted => Ok(summary),
        other => Err(Response {
            headers: history(&other.unwrap_or_default()),
            ..Response::new(Status::NOT_FOUND)
        }),
    }
}

fn history(summary: &Summary) -> Headers {
    let mut headers = Headers::with_capacity(1024);
    if !summary.instance.is_zero() {
        headers.set_display(header::RETIRED_AT, summary.instance);
    }
    headers
        .with_display(header::BACKEND_TIMESTAMP, summary.created_at)
        .with_display("X-Backend-PUT-Timestamp", summary.standing.put_at)
        .with_display("X-Backend-DELETE-Timestamp", summary.standing.deleted_at)
        .with_display("X-Backend-Status-Changed-At", summary.status_changed_at)
        .with_display(header::POLICY_INDEX, summary.standing.policy)
}

fn describe(target: &ListingTarget, summary: &Summary) -> Headers {
    let standing = summary.standing;
    let mut headers = history(summary)
        .with_display("X-Container-Object-Count", standing.objects)
        .with_display("X-Container-Bytes-Used", standing.bytes)
        .with_display(header::TIMESTAMP, summary.created_at.normal())
        .with_display(PUT_TIMESTAMP, standing.put_at.normal())
        .with_display("Last-Modified", date::format(standing.put_at.ceil_secs()))
        .with("X-Backend-Sharding-State", "unsharded");
    headers.extend(summary.metadata.iter().filter(|(name, _)| is_metadata(target.server, name)));
    headers
}
