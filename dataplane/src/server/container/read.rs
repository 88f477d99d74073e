//! GET and HEAD of a container.

use bytes::Bytes;
use spinetail_index::{Entry, Etag, ObjectRow, Summary};
use spinetail_protocol::listing::{Format, ObjectItem};
use spinetail_protocol::{PolicyIndex, Status, header, shard};
use spinetail_runtime::clock;

use super::describe::{describe, live};
use super::{RecordType, requested_policy, shard_ranges};
use crate::server::http::Outcome;
use crate::server::listing::{ListingTarget, ReservedPage, listing_response, render_page};

pub(super) async fn head(target: &ListingTarget<'_>) -> Outcome {
    let format = Format::negotiate(&target.params(), target.headers)?;
    let summary = target.index().await?.summary(target.address, clock::now()).await?;
    Ok(listing_response(describe(target, &live(summary, false)?), format, None))
}

pub(super) async fn get(target: &ListingTarget<'_>) -> Outcome {
    let params = target.params();
    let query = target.query(&params)?;
    let format = Format::negotiate(&params, target.headers)?;
    let record_type = RecordType::of(target);
    let ranges = |seen| Box::pin(shard_ranges::get(target, &params, &query, format, seen, None));
    if record_type == RecordType::Shard {
        return ranges(target.index().await?.summary(target.address, clock::now()).await?).await;
    }
    let policy = requested_policy(target)?;
    let index = target.index().await?;
    let list = async |page| {
        index.list_objects(target.address, policy, query.clone(), clock::now(), page, render).await
    };
    // Few containers are sharded, so the others don't pay for a second look at the index.
    match render_page(target, format, list).await? {
        Some((summary, _))
            if record_type == RecordType::Auto && summary.sharding.state.lists_ranges() =>
        {
            ranges(Some(summary)).await
        }
        Some((summary, _)) if needs_all_rows(target, record_type) && lacks_rows(&summary) => {
            // The proxy tries the next replica. After a 5xx it would also shun this device, and
            // after a 404 it could take the container for missing.
            Err(Status::CONFLICT.because("This replica does not have all of these rows").into())
        }
        listed => listing(target, policy, format, listed),
    }
}

/// Whether the rows are to stand for the container's, and not just for this replica's. A proxy
/// that follows a filler asks for objects, and names the root's policy.
fn needs_all_rows(target: &ListingTarget, record_type: RecordType) -> bool {
    record_type == RecordType::Auto
        || (record_type == RecordType::Object && target.headers.contains(header::POLICY_INDEX))
}

fn lacks_rows(summary: &Summary) -> bool {
    !summary.sharding.holds_rows() && !summary.is_deleted && !summary.sharding.awaits_ranges()
}

pub(super) fn listing(
    target: &ListingTarget,
    policy: Option<PolicyIndex>,
    format: Format,
    listed: Option<(Summary, Bytes)>,
) -> Outcome {
    let (summary, page) = listed.unzip();
    let summary = live(summary, false)?;
    let headers = describe(target, &summary).with(shard::RECORD_TYPE, "object").with_display(
        "X-Backend-Record-Storage-Policy-Index",
        policy.unwrap_or(summary.standing.policy),
    );
    Ok(listing_response(headers, format, page))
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
