//! PUT of an object, from its headers to its reply.

use spinetail_protocol::Status;
use spinetail_protocol::header::ETAG;

use super::new_version::{self, CheckedPut};
use super::target::ObjectTarget;
use super::upload::{self, Upload};
use super::{container_update, expirer_queue};
use crate::server::http::{Outcome, Request, Response};

pub(super) async fn put(target: &ObjectTarget<'_>, request: &mut Request<'_>) -> Outcome {
    // Refuse a request that is invalid or out of date before its body is sent.
    let length = upload::object_length(target, request.framing)?;
    let checked = new_version::check(target).await?;
    let CheckedPut { timestamp, deadline, replaced_deadline, .. } = checked;

    // Stream the body to the device. No reader sees it yet.
    let writer = checked.writer(length).await?;
    let Upload { content, footers, awaits_commit } =
        upload::receive(target, request, writer).await?;

    // The engine syncs the object here. From now on it survives a power cut, as does its deadline.
    let stored = checked.publish(content, &footers, awaits_commit).await?;

    // An erasure-coded fragment counts as durable only once the proxy says that enough are stored.
    if awaits_commit {
        Box::pin(upload::receive_commit(target, request)).await?;
        stored.commit().await?;
    }

    // Tell the container, or save the update for later.
    let new_deadline = deadline.map(|deadline| (deadline, &stored.metadata));
    expirer_queue::update(target, timestamp, replaced_deadline, new_deadline).await?;
    container_update::after_put(target, &stored.metadata, &footers).await?;

    let mut response = Response::new(Status::CREATED);
    response.headers.set_joined(ETAG, [b"\"", stored.etag.hex().as_bytes(), b"\""]);
    Ok(response)
}
