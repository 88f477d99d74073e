//! What the container and account servers share.

mod call;
mod page;
mod replicate;
mod send_row;
mod target;

use bytes::Bytes;
pub(crate) use call::call;
pub(crate) use page::{ReservedPage, render_page};
pub(crate) use replicate::replicate;
pub(crate) use send_row::send_row;
use spinetail_index::{Fault, IndexError, Rejection, Summary};
use spinetail_protocol::listing::Format;
use spinetail_protocol::{Headers, Refusal, Status, header};
pub(crate) use target::{ListingTarget, is_metadata};

use crate::server::http::Response;

/// What it takes to read a page of rows for a peer, and to encode it.
const PAGE_OF_ROWS_BYTES: usize = 2 << 20;
pub(crate) const PUT_TIMESTAMP: &str = "X-PUT-Timestamp";

/// What it takes to read a container's shard ranges, select among them and encode them.
pub(crate) fn range_reply_bytes(summary: &Summary) -> usize {
    const BYTES_PER_RANGE: u64 = 1 << 10;
    const COPIES_OF_TEXT: u64 = 4;
    let sharding = summary.sharding;
    (sharding.ranges * BYTES_PER_RANGE + sharding.range_bytes * COPIES_OF_TEXT) as usize
}

pub(crate) fn invalid_header(name: &str) -> Refusal {
    Status::BAD_REQUEST.because(format!("Missing or invalid {name} header"))
}

/// Whether an account update asks to be taken by a deleted account too.
pub(crate) fn overrides_deleted(headers: &Headers) -> bool {
    headers.get(header::OVERRIDE_DELETED).is_some_and(|value| value.eq_ignore_ascii_case(b"yes"))
}

/// The reply to a GET, or without a page to a HEAD.
pub(crate) fn listing_response(headers: Headers, format: Format, page: Option<Bytes>) -> Response {
    let body = page.unwrap_or_default();
    let status = if body.is_empty() { Status::NO_CONTENT } else { Status::OK };
    Response { headers, ..Response::new(status) }.with_body(&format.content_type(), body)
}

/// The proxy turns a 404 that says this into a 410.
pub(crate) fn account_deleted(status: Status) -> Response {
    Response::new(status).with("X-Account-Status", "Deleted")
}

impl From<Rejection> for Response {
    fn from(rejection: Rejection) -> Self {
        let refuse = |status: Status| Self::from(status.because(rejection.to_string()));
        match rejection {
            Rejection::Missing => refuse(Status::NOT_FOUND),
            Rejection::AccountDeleted => account_deleted(Status::NOT_FOUND),
            Rejection::NotEmpty
            | Rejection::Reaping
            | Rejection::Superseded
            | Rejection::FeedGap => refuse(Status::CONFLICT),
            Rejection::OtherPolicy(policy) => {
                refuse(Status::CONFLICT).with_display(header::POLICY_INDEX, policy)
            }
            Rejection::NameTooLong
            | Rejection::Ranges(_)
            | Rejection::MetadataNotText
            | Rejection::TooManyMetadataItems(_)
            | Rejection::MetadataTooLarge(_) => refuse(Status::BAD_REQUEST),
        }
    }
}

/// The details of a failure go to the log only, since they name paths.
impl From<IndexError> for Response {
    fn from(error: IndexError) -> Self {
        let status = match error.fault {
            Fault::Rejected(rejection) => return rejection.into(),
            Fault::Busy => Status::UNAVAILABLE,
            Fault::Damaged => Status::INTERNAL_ERROR,
            _ => Status::INSUFFICIENT_STORAGE,
        };
        tracing::error!("{error}");
        status.into()
    }
}
