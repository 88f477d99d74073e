//! The headers that describe a container, in the reply to any GET or HEAD.

use spinetail_index::Summary;
use spinetail_protocol::http::date;
use spinetail_protocol::{Headers, Status, header, shard};

use crate::server::http::Response;
use crate::server::listing::{ListingTarget, PUT_TIMESTAMP, is_metadata};

/// Even a 404 carries the container's timestamps, by which the proxy detects stale replicas.
pub(super) fn live(summary: Option<Summary>, even_if_deleted: bool) -> Result<Summary, Response> {
    // Without its ranges, a sharded container would pass for an empty one.
    match summary.filter(|summary| !summary.sharding.awaits_ranges()) {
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

pub(super) fn describe(target: &ListingTarget, summary: &Summary) -> Headers {
    let standing = summary.standing;
    let mut headers = history(summary)
        .with_display("X-Container-Object-Count", standing.objects)
        .with_display("X-Container-Bytes-Used", standing.bytes)
        .with_display(header::TIMESTAMP, summary.created_at.normal())
        .with_display(PUT_TIMESTAMP, standing.put_at.normal())
        .with_display("Last-Modified", date::format(standing.put_at.ceil_secs()))
        .with(shard::SHARDING_STATE, summary.sharding.state.name());
    headers.extend(summary.metadata.iter().filter(|(name, _)| is_metadata(target.server, name)));
    headers
}
