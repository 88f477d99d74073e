//! POST: new metadata, a new content type, or both, each only if it is newer.

use spinetail_protocol::constraints::Tier;
use spinetail_protocol::header::{
    self, CONTENT_TYPE, CONTENT_TYPE_TIMESTAMP, DELETE_AT, TIMESTAMP,
};
use spinetail_protocol::{Deadline, Headers, Refusal, Status, Timestamp};
use spinetail_store::{Found, FragmentSelector, Kind, Metadata};

use super::new_version::conflict;
use super::target::ObjectTarget;
use super::{container_update, expirer_queue, expiry_index};
use crate::server::http::{Outcome, Response, required_timestamp};

/// Unlike a PUT, a POST may name the very second that it is stamped with.
fn check_deadline(headers: &Headers, now: Timestamp) -> Result<(), Refusal> {
    match (headers.get(DELETE_AT), headers.parsed::<Deadline>(DELETE_AT)) {
        (None | Some(b"" | b"0"), _) => Ok(()),
        (_, None) => Err(Status::BAD_REQUEST.because("Non-integer X-Delete-At")),
        (_, Some(deadline)) if deadline.timestamp() < now => {
            Err(Status::BAD_REQUEST.because("X-Delete-At in past"))
        }
        _ => Ok(()),
    }
}

/// The content type that the request brings, and its time.
fn offered_content_type(
    headers: &Headers,
    now: Timestamp,
) -> Result<Option<(&[u8], Timestamp)>, Refusal> {
    let Some(content_type) = headers.get(CONTENT_TYPE).filter(|value| !value.is_empty()) else {
        return Ok(None);
    };
    let stamp = if headers.contains(CONTENT_TYPE_TIMESTAMP) {
        headers.parsed(CONTENT_TYPE_TIMESTAMP)
    } else {
        Some(now)
    };
    Ok(Some((
        content_type,
        stamp.ok_or(Status::BAD_REQUEST.because("Invalid Content-Type-Timestamp"))?,
    )))
}

pub(super) async fn post(target: &ObjectTarget<'_>) -> Outcome {
    let timestamp = required_timestamp(target.headers)?;
    check_deadline(target.headers, timestamp)?;
    target.core.node.swift().constraints.check_metadata(Tier::Object, target.headers)?;
    let offered = offered_content_type(target.headers, timestamp)?;
    let (found, engine, _write_guard) = target.open_to_update(&FragmentSelector::default()).await?;
    let object = match found {
        Found::Object(object, _content)
            if !object.is_expired(timestamp) || target.opens_expired() =>
        {
            object
        }
        _ => return Err(Status::NOT_FOUND.into()),
    };
    let newer_type = offered.filter(|(_, offered_at)| *offered_at > object.content_type_timestamp);
    let mut headers = match &object.post_headers {
        _ if timestamp > object.meta_timestamp => {
            target.headers_to_store(header::is_object_post_meta)
        }
        Some(current) if newer_type.is_some() => current.clone(),
        _ => return Err(conflict(object.meta_timestamp)),
    };
    let meta_timestamp = timestamp.max(object.meta_timestamp);
    headers.set_display(TIMESTAMP, meta_timestamp);
    if headers.get(DELETE_AT) == Some(b"") {
        headers.remove(DELETE_AT);
    }
    let current_type =
        (object.headers().get(CONTENT_TYPE).unwrap_or_default(), object.content_type_timestamp);
    let (content_type, content_type_at) = newer_type.unwrap_or(current_type);
    if content_type_at != object.data.timestamp {
        headers.set(CONTENT_TYPE, content_type);
        headers.set_display(CONTENT_TYPE_TIMESTAMP, content_type_at);
    }

    let version =
        Kind::Meta { content_type: headers.parsed(CONTENT_TYPE_TIMESTAMP) }.at(meta_timestamp);
    let deadline = headers.parsed(DELETE_AT);
    let metadata = Metadata { name: target.name.clone(), headers };
    let write = engine.write_metadata(target.key, version, metadata);
    expiry_index::record(target, object.deadline, deadline, write).await?;
    // A handoff may have dropped the data meanwhile, and without that no peer would get this.
    if matches!(engine.open(target.key, &FragmentSelector::default()).await?, Found::Nothing) {
        return Err(Status::NOT_FOUND.into());
    }
    if meta_timestamp > object.meta_timestamp {
        expirer_queue::update(
            target,
            timestamp,
            object.deadline,
            deadline.map(|deadline| (deadline, &object.put_headers)),
        )
        .await?;
    }
    let listed_type = container_update::listed_content_type(&object, content_type, content_type_at);
    container_update::after_post(
        target,
        &object,
        &listed_type,
        content_type_at,
        meta_timestamp,
        deadline,
    )
    .await?;
    let mut response = Response::new(Status::ACCEPTED).with("X-Backend-Content-Type", listed_type);
    response
        .headers
        .extend(object.put_headers.iter().filter(|(name, _)| header::is_object_sysmeta(name)));
    Ok(response)
}
