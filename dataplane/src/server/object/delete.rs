//! DELETE. A tombstone is written even where there was no object, so that none can arrive later.

use spinetail_protocol::header::{BACKEND_TIMESTAMP, CONTENT_TYPE};
use spinetail_protocol::{Deadline, Status, Timestamp};
use spinetail_store::{Found, FragmentSelector, Kind, Metadata, Object};

use super::target::ObjectTarget;
use super::{container_update, expirer_queue};
use crate::server::http::{Outcome, Response, required_timestamp};

const IF_DELETE_AT: &str = "X-If-Delete-At";

pub(super) async fn delete(target: &ObjectTarget<'_>) -> Outcome {
    let timestamp = required_timestamp(target.headers)?;
    let (found, engine) = target.open(&FragmentSelector::default()).await?;
    let has_tombstone = matches!(found, Found::Tombstone(_));
    let (current, object, mut status) = match found {
        Found::Nothing => (Timestamp::ZERO, None, Status::NOT_FOUND),
        Found::Tombstone(deleted) => (deleted, None, Status::NOT_FOUND),
        // The content is closed here. After the tombstone, closing it would free its blocks on the
        // core.
        Found::Object(object, _content) => {
            let (current, status) = match object.data.timestamp {
                _ if object.is_expired(timestamp) => (object.meta_timestamp, Status::NOT_FOUND),
                written if written < timestamp => (written, Status::NO_CONTENT),
                written => (written, Status::CONFLICT),
            };
            (current, Some(object), status)
        }
    };
    let deadline = object.as_ref().and_then(|object| object.deadline);
    if target.headers.contains(IF_DELETE_AT) {
        let expected = target
            .headers
            .parsed(IF_DELETE_AT)
            .ok_or(Status::BAD_REQUEST.because("Invalid X-If-Delete-At"))?;
        check_expiry(expected, deadline, current, timestamp)?;
        status = Status::NO_CONTENT;
    }
    // The 404 acknowledges this request, and whoever left the tombstone may have died before it
    // was synced or the container was told.
    if current < timestamp || has_tombstone {
        engine
            .write_metadata(
                target.key,
                Kind::Tombstone.at(timestamp),
                Metadata::tombstone(target.name.clone(), timestamp),
            )
            .await?;
        expirer_queue::update(target, timestamp, deadline, None).await?;
        container_update::after_delete(target, timestamp).await?;
        if target.is_replication()
            && object.as_ref().is_some_and(|object| may_stay_listed(target, object, timestamp))
        {
            container_update::after_reaping_by_peers(target, timestamp).await?;
        }
    }
    let content_type =
        object.as_ref().and_then(|object| object.headers().get(CONTENT_TYPE)).unwrap_or_default();
    let response = if status.is_success() { Response::new(status) } else { status.into() };
    Ok(response
        .with_display(BACKEND_TIMESTAMP, current.max(timestamp))
        .with("X-Backend-Content-Type", content_type))
}

/// Whether a peer may have written `tombstone` at a deadline that `object` no longer has.
fn may_stay_listed(target: &ObjectTarget<'_>, object: &Object, tombstone: Timestamp) -> bool {
    let is_foreign_deadline = tombstone.is_on_the_second() && !object.is_expired(tombstone);
    // This replica may merely lag, and deleting the row would undo another zone's new deadline.
    let has_zones = !target.core.config().zones.peers.is_empty();
    object.meta_timestamp >= tombstone || (is_foreign_deadline && !has_zones)
}

/// An expirer's DELETE goes ahead only if the object still has the deadline that it knows of.
fn check_expiry(
    expected: Timestamp,
    deadline: Option<Deadline>,
    current: Timestamp,
    request: Timestamp,
) -> Result<(), Status> {
    if current.is_zero() {
        Err(Status::NOT_FOUND)
    } else if current >= request {
        Err(Status::CONFLICT)
    } else if deadline.map_or(Timestamp::ZERO, Deadline::timestamp) != expected {
        Err(Status::PRECONDITION_FAILED)
    } else {
        Ok(())
    }
}
