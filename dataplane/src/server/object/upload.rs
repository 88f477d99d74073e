//! A PUT's body on the wire: plain, or in MIME with a footer and a second phase.

use spinetail_protocol::footer::{
    BOUNDARY, OBJECT_LENGTH, TAKES_COMMIT, TAKES_FOOTER, WANTS_COMMIT, WANTS_FOOTER,
};
use spinetail_protocol::http::Framing;
use spinetail_protocol::{Headers, Refusal, Status};
use spinetail_ring::Policy;
use spinetail_runtime::clock;
use spinetail_store::{Sealed, Writer};

use super::mime::{self, Documents};
use super::target::ObjectTarget;
use crate::server::http::{Request, Response};

/// More than a fragment's header and padding take under any `ec_type`.
const MAX_FRAGMENT_OVERHEAD_BYTES: u64 = 64 << 10;

/// A body that has been received and written, but is not synced or visible yet.
pub(super) struct Upload {
    pub content: Sealed,
    /// Headers that the proxy sent after the content.
    pub footers: Headers,
    /// Whether the proxy will confirm the upload in a second body.
    pub awaits_commit: bool,
}

fn max_file_size(target: &ObjectTarget<'_>) -> u64 {
    target.core.node.swift().constraints.max_file_size
}

/// The most that a device stores of one object. With few data fragments or short segments, an
/// archive is longer than its object.
pub(super) fn max_stored_bytes(policy: &Policy, max_file_size: u64) -> u64 {
    let segments =
        policy.coding.as_ref().map_or(0, |it| max_file_size.div_ceil(it.segment_bytes as u64));
    max_file_size.saturating_add(segments.saturating_mul(MAX_FRAGMENT_OVERHEAD_BYTES))
}

pub(super) fn object_length(
    target: &ObjectTarget<'_>,
    framing: Framing,
) -> Result<Option<u64>, Refusal> {
    match framing {
        Framing::Unstated => Err(Status::LENGTH_REQUIRED.into()),
        Framing::Length(length) if length > max_file_size(target) => Err(Status::TOO_LARGE.into()),
        Framing::Length(length) => Ok(Some(length)),
        Framing::Chunked if !target.headers.contains(OBJECT_LENGTH) => Ok(None),
        Framing::Chunked => match target.headers.parsed::<i64>(OBJECT_LENGTH) {
            None => Err(Status::BAD_REQUEST.because("Invalid object length")),
            // No body can match a negative length.
            Some(length) => {
                length.try_into().map(Some).map_err(|_| Status::CLIENT_DISCONNECT.into())
            }
        },
    }
}

/// A check of an upload's time and length, to make after each read.
fn limits(target: &ObjectTarget<'_>) -> impl Fn(&Writer) -> Result<(), Status> {
    let started = clock::round_start();
    let max_time = target.server.max_upload_time;
    let max_bytes = max_stored_bytes(target.policy, max_file_size(target));
    move |writer| {
        if clock::round_start() - started > max_time {
            Err(Status::REQUEST_TIMEOUT)
        } else if writer.length() > max_bytes {
            Err(Status::TOO_LARGE)
        } else {
            Ok(())
        }
    }
}

/// Reads the request's body into `writer`.
pub(super) async fn receive(
    target: &ObjectTarget<'_>,
    request: &mut Request<'_>,
    mut writer: Writer,
) -> Result<Upload, Response> {
    if target.headers.is_true(WANTS_FOOTER) || target.headers.is_true(WANTS_COMMIT) {
        return Box::pin(receive_mime(target, request, writer)).await;
    }
    let ticket = target.ticket;
    let connection = ticket.outside_queue(request.body(&Headers::new())).await?;
    let check_limits = limits(target);
    while !connection.body_is_finished() {
        let buffer = writer.buffer().await?;
        ticket.outside_queue(connection.read_body(buffer, u64::MAX)).await?;
        check_limits(&writer)?;
    }
    Ok(Upload { content: writer.seal().await?, footers: Headers::new(), awaits_commit: false })
}

async fn receive_mime(
    target: &ObjectTarget<'_>,
    request: &mut Request<'_>,
    mut writer: Writer,
) -> Result<Upload, Response> {
    let ticket = target.ticket;
    let has_footer = target.headers.is_true(WANTS_FOOTER);
    let awaits_commit = target.headers.is_true(WANTS_COMMIT);
    let boundary = target.headers.get(BOUNDARY).filter(|boundary| !boundary.is_empty());
    let boundary = boundary.ok_or(Status::BAD_REQUEST.because("No MIME boundary"))?;
    let mut supported = Headers::new();
    if has_footer {
        supported.set(TAKES_FOOTER, "yes");
    }
    if awaits_commit {
        supported.set(TAKES_COMMIT, "yes");
    }

    let connection = ticket.outside_queue(request.body(&supported)).await?;
    let mut documents = ticket.outside_queue(Documents::open(connection, boundary)).await?;
    let check_limits = limits(target);
    let mut has_more = true;
    while has_more {
        let buffer = writer.buffer().await?;
        has_more = ticket.outside_queue(documents.read(buffer)).await?;
        check_limits(&writer)?;
    }
    let content = writer.seal().await?;
    let footers =
        if has_footer { ticket.outside_queue(documents.footer()).await? } else { Headers::new() };
    ticket.outside_queue(documents.finish()).await?;
    Ok(Upload { content, footers, awaits_commit })
}

/// Asks the proxy for the second body, and succeeds if that confirms the upload.
pub(super) async fn receive_commit(
    target: &ObjectTarget<'_>,
    request: &mut Request<'_>,
) -> Result<(), Response> {
    let connection = target.ticket.outside_queue(request.second_body()).await?;
    Ok(target.ticket.outside_queue(mime::read_commit(connection)).await?)
}
