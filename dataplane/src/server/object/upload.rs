//! A PUT's body on the wire: plain, or in MIME with a footer and a second phase.

use spinetail_protocol::footer::{
    BOUNDARY, OBJECT_LENGTH, TAKES_COMMIT, TAKES_FOOTER, WANTS_COMMIT, WANTS_FOOTER,
};
use spinetail_protocol::http::Framing;
use spinetail_protocol::{Headers, Refusal, Status};
use spinetail_ring::Policy;
use spinetail_runtime::clock;
use spinetail_runtime::net::Connection;
use spinetail_store::Writer;

use super::mime::{self, Documents};
use super::put::{self, Admitted, Stored};
use super::target::Target;
use crate::server::http::{Outcome, Request, Response};

/// More than a fragment's header and padding take under any `ec_type`.
const MAX_FRAGMENT_OVERHEAD_BYTES: u64 = 64 << 10;

pub(super) async fn put(target: &Target<'_>, request: &mut Request<'_>) -> Outcome {
    let length = object_length(target, request.framing)?;
    let admitted = put::admit(target).await?;
    let writer = admitted.writer(length).await?;
    let stored = if [WANTS_FOOTER, WANTS_COMMIT].iter().any(|wish| target.headers.is_true(wish)) {
        Box::pin(receive_mime(target, request, admitted, writer)).await?
    } else {
        let writer = receive_plain(target, request.body(&Headers::new()).await?, writer).await?;
        admitted.store(writer.seal().await?, Headers::new(), false).await?
    };
    stored.announce().await
}

fn max_file_size(target: &Target<'_>) -> u64 {
    target.core.node.swift().constraints.max_file_size
}

/// The most that a device stores of one object. With few data fragments or short segments, an
/// archive is longer than its object.
pub(super) fn max_stored_bytes(policy: &Policy, max_file_size: u64) -> u64 {
    let segments =
        policy.coding.as_ref().map_or(0, |it| max_file_size.div_ceil(it.segment_bytes as u64));
    max_file_size.saturating_add(segments.saturating_mul(MAX_FRAGMENT_OVERHEAD_BYTES))
}

fn object_length(target: &Target<'_>, framing: Framing) -> Result<Option<u64>, Refusal> {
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
fn limits(target: &Target<'_>) -> impl Fn(&Writer) -> Result<(), Status> {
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

async fn receive_plain(
    target: &Target<'_>,
    connection: &mut Connection,
    mut writer: Writer,
) -> Result<Writer, Response> {
    let check_limits = limits(target);
    while !connection.body_is_finished() {
        connection.read_body(writer.buffer().await?, u64::MAX).await?;
        check_limits(&writer)?;
    }
    Ok(writer)
}

async fn receive_mime<'a>(
    target: &Target<'_>,
    request: &mut Request<'_>,
    admitted: Admitted<'a>,
    mut writer: Writer,
) -> Result<Stored<'a>, Response> {
    let has_footer = target.headers.is_true(WANTS_FOOTER);
    let has_commit = target.headers.is_true(WANTS_COMMIT);
    let boundary = target.headers.get(BOUNDARY).filter(|boundary| !boundary.is_empty());
    let boundary = boundary.ok_or(Status::BAD_REQUEST.because("No MIME boundary"))?;
    let promises = [(has_footer, TAKES_FOOTER), (has_commit, TAKES_COMMIT)].into_iter();
    let promises =
        promises.filter_map(|(is_wanted, name)| is_wanted.then_some((name, "yes"))).collect();

    let mut documents = Documents::open(request.body(&promises).await?, boundary).await?;
    let check_limits = limits(target);
    let mut has_more = true;
    while has_more {
        has_more = documents.read(writer.buffer().await?).await?;
        check_limits(&writer)?;
    }
    let sealed = writer.seal().await?;
    let footers = if has_footer { documents.footer().await? } else { Headers::new() };
    documents.finish().await?;

    let stored = admitted.store(sealed, footers, has_commit).await?;
    if has_commit {
        mime::read_commit(request.second_body().await?).await?;
        stored.commit().await?;
    }
    Ok(stored)
}
