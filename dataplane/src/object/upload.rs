//! A PUT's body on the wire: plain, or in MIME with a footer and a second phase.

use spinetail_protocol::footer::{
    BOUNDARY, OBJECT_LENGTH, TAKES_COMMIT, TAKES_FOOTER, WANTS_COMMIT, WANTS_FOOTER,
};
use spinetail_protocol::http::Framing;
use spinetail_protocol::{Headers, Refusal, Status};
use spinetail_runtime::clock;
use spinetail_runtime::net::Connection;
use spinetail_store::Writer;

use super::mime::{self, Documents};
use super::put::{self, Admitted, Stored};
use super::target::Target;
use crate::http::{Outcome, Request, Response};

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

/// A check to make before each buffer of an upload.
fn time_limit(target: &Target<'_>) -> impl Fn() -> Result<(), Status> {
    let (started, limit) = (clock::round_start(), target.server.max_upload_time);
    move || {
        if clock::round_start() - started > limit { Err(Status::REQUEST_TIMEOUT) } else { Ok(()) }
    }
}

async fn receive_plain(
    target: &Target<'_>,
    connection: &mut Connection,
    mut writer: Writer,
) -> Result<Writer, Response> {
    let check_time = time_limit(target);
    while !connection.body_is_finished() {
        connection.read_body(writer.buffer().await?, u64::MAX).await?;
        check_time()?;
        if writer.length() > max_file_size(target) {
            return Err(Status::TOO_LARGE.into());
        }
    }
    Ok(writer)
}

async fn receive_mime<'a>(
    target: &Target<'_>,
    request: &mut Request<'_>,
    admitted: Admitted<'a>,
    mut writer: Writer,
) -> Result<Stored<'a>, Response> {
    let (has_footer, has_commit) =
        (target.headers.is_true(WANTS_FOOTER), target.headers.is_true(WANTS_COMMIT));
    let boundary = target.headers.get(BOUNDARY).filter(|boundary| !boundary.is_empty());
    let boundary = boundary.ok_or(Status::BAD_REQUEST.because("No MIME boundary"))?;
    let promises = [(has_footer, TAKES_FOOTER), (has_commit, TAKES_COMMIT)].into_iter();
    let promises =
        promises.filter_map(|(is_wanted, name)| is_wanted.then_some((name, "yes"))).collect();

    let mut documents = Documents::open(request.body(&promises).await?, boundary).await?;
    let check_time = time_limit(target);
    while documents.read(writer.buffer().await?).await? {
        check_time()?;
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
