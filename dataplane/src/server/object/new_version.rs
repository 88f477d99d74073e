//! Checking and storing a new version of an object, whether it comes by PUT or by ssync.

use spinetail_protocol::constraints::Tier;
use spinetail_protocol::header::{
    self, CONTENT_LENGTH, CONTENT_TYPE, DELETE_AT, EC_FRAG_INDEX, ETAG, TIMESTAMP,
};
use spinetail_protocol::{
    Deadline, Digest, Headers, Refusal, Status, Timestamp, conditional, ssync,
};
use spinetail_store::{
    Engine, Found, FragmentSelector, Kind, Metadata, Scheme, Sealed, StoreError, Version,
    WriteGuard, Writer,
};

use super::expiry_index;
use super::target::{ObjectTarget, is_object_meta};
use crate::server::http::{Response, required_timestamp};
use crate::state::LocalArc;

/// A PUT that is valid and newer than what the device has.
pub(super) struct CheckedPut<'a> {
    target: &'a ObjectTarget<'a>,
    engine: LocalArc<dyn Engine>,
    pub timestamp: Timestamp,
    pub deadline: Option<Deadline>,
    pub replaced_deadline: Option<Deadline>,
    _write_guard: WriteGuard,
}

/// A PUT whose version is on the device.
pub(super) struct StoredPut<'a> {
    checked: CheckedPut<'a>,
    version: Version,
    pub etag: Digest,
    pub metadata: Headers,
}

fn bad_request(reason: &'static str) -> Refusal {
    Status::BAD_REQUEST.because(reason)
}

/// `X-Delete-After` beats `X-Delete-At`. Only a peer may bring an object that has expired.
fn deadline(
    headers: &Headers,
    now: Timestamp,
    is_replication: bool,
) -> Result<Option<Deadline>, Refusal> {
    let deadline = if headers.contains("X-Delete-After") {
        let after: Deadline =
            headers.parsed("X-Delete-After").ok_or(bad_request("Non-integer X-Delete-After"))?;
        Deadline::from_secs(now.secs() + after.secs())
    } else if headers.contains(DELETE_AT) {
        headers.parsed(DELETE_AT).ok_or(bad_request("Non-integer X-Delete-At"))?
    } else {
        return Ok(None);
    };
    if deadline.has_passed(now) && !is_replication {
        Err(bad_request("X-Delete-At in past"))
    } else {
        Ok(Some(deadline))
    }
}

fn check_name_and_headers(target: &ObjectTarget<'_>) -> Result<(), Refusal> {
    let constraints = &target.core.node.swift().constraints;
    let length = target.name.object().chars().count();
    let limit = constraints.max_object_name_length;
    if length > limit {
        return Err(Status::BAD_REQUEST
            .because(format!("Object name length of {length} longer than {limit}")));
    }
    match target.headers.get(CONTENT_TYPE).map(str::from_utf8) {
        None | Some(Ok("")) => Err(bad_request("No content type")),
        Some(Ok(text)) if !text.contains('\0') => {
            constraints.check_metadata(Tier::Object, target.headers)
        }
        Some(_) => Err(bad_request("Invalid Content-Type")),
    }
}

pub(super) fn fragment_index(scheme: Scheme, text: Option<&str>) -> Result<u8, Refusal> {
    text.and_then(|text| scheme.fragment_index(text))
        .ok_or(bad_request("The fragment index is missing or out of range"))
}

pub(super) fn conflict(with: Timestamp) -> Response {
    Response::from(Status::CONFLICT).with_display(header::BACKEND_TIMESTAMP, with)
}

pub(super) async fn check<'a>(target: &'a ObjectTarget<'a>) -> Result<CheckedPut<'a>, Response> {
    let headers = target.headers;
    let scheme = Scheme::of(target.policy);
    let timestamp = required_timestamp(headers)?;
    check_name_and_headers(target)?;
    let deadline = deadline(headers, timestamp, target.is_replication())?;
    // A peer that brings one fragment conflicts only with that index.
    let index = headers.text(ssync::FRAG_INDEX).filter(|_| scheme != Scheme::Replicated);
    let index = index.map(|text| fragment_index(scheme, Some(text))).transpose()?;
    let (found, engine, _write_guard) =
        target.open_to_update(&FragmentSelector { index, preferences: None }).await?;
    let (current, replaced_deadline) = match found {
        Found::Nothing => (Timestamp::ZERO, None),
        Found::Tombstone(timestamp) => (timestamp, None),
        Found::Object(object, _) if object.is_expired(timestamp) => (object.meta_timestamp, None),
        Found::Object(object, _)
            if conditional::matches(headers, "If-None-Match", object.etag()) == Some(true) =>
        {
            return Err(Status::PRECONDITION_FAILED.into());
        }
        Found::Object(object, _) => (object.data.timestamp, object.deadline),
    };
    if current >= timestamp {
        return Err(conflict(current));
    }
    Ok(CheckedPut { target, engine, timestamp, deadline, replaced_deadline, _write_guard })
}

impl<'a> CheckedPut<'a> {
    pub(super) async fn writer(&self, length: Option<u64>) -> Result<Writer, StoreError> {
        Writer::begin(&**self.engine, self.target.key, length).await
    }

    fn metadata(&self, sealed: &Sealed, footers: &Headers) -> Result<Headers, Refusal> {
        let request = self.target.headers;
        let etag = sealed.etag.hex();
        let footer_etag =
            footers.get(ETAG).filter(|claimed| !claimed.is_empty()).map(<[u8]>::to_ascii_lowercase);
        let claimed = conditional::unquote_etag(
            footer_etag.as_deref().or(request.get(ETAG)).unwrap_or_default(),
        );
        if !claimed.is_empty() && claimed != etag.as_bytes() {
            return Err(Status::UNPROCESSABLE.because("The content does not match its ETag"));
        }
        let mut metadata = self.target.headers_to_store(is_object_meta);
        metadata.extend(footers.iter().filter(|(name, _)| is_object_meta(name)));
        if let Some(deadline) = self.deadline.filter(|_| {
            request.contains("X-Delete-After") && self.target.allows(DELETE_AT.as_bytes())
        }) {
            metadata.set_display(DELETE_AT, deadline);
        }
        metadata.set(TIMESTAMP, self.timestamp.text().as_bytes());
        metadata.set(CONTENT_TYPE, request.get(CONTENT_TYPE).unwrap_or_default());
        metadata.set_display(CONTENT_LENGTH, sealed.length);
        metadata.set(ETAG, etag.as_bytes());
        Ok(metadata)
    }

    /// Has the engine sync the version and make it visible. With `awaits_commit`, a fragment
    /// is not durable until [`StoredPut::commit`].
    pub(super) async fn publish(
        self,
        sealed: Sealed,
        footers: &Headers,
        awaits_commit: bool,
    ) -> Result<StoredPut<'a>, Response> {
        let target = self.target;
        let etag = sealed.etag;
        let mut metadata = self.metadata(&sealed, footers)?;
        let kind = match self.engine.scheme() {
            Scheme::Replicated => Kind::Data,
            coded => {
                let index = fragment_index(
                    coded,
                    metadata.text(EC_FRAG_INDEX).or(target.headers.text(ssync::FRAG_INDEX)),
                )?;
                metadata.set_display(EC_FRAG_INDEX, index);
                Kind::Fragment { index, durable: !awaits_commit && self.may_commit() }
            }
        };
        let version = kind.at(self.timestamp);
        let publish = sealed
            .publish(version, Metadata { name: target.name.clone(), headers: metadata.clone() });
        // A fragment's deadline is indexed with its commit, since expiry can't see it before.
        let deadline = metadata.parsed(DELETE_AT).filter(|_| !awaits_commit);
        expiry_index::record(target, self.replaced_deadline, deadline, publish).await?;
        Ok(StoredPut { checked: self, version, etag, metadata })
    }

    fn may_commit(&self) -> bool {
        !self.target.headers.is_true(ssync::NO_COMMIT)
    }
}

impl StoredPut<'_> {
    pub(super) async fn commit(&self) -> Result<(), Response> {
        let CheckedPut { engine, target, timestamp, replaced_deadline, .. } = &self.checked;
        let commit = async {
            match self.version.fragment_index().filter(|_| self.checked.may_commit()) {
                Some(index) => engine.commit(target.key, *timestamp, index).await,
                None => Ok(()),
            }
        };
        let deadline = self.metadata.parsed(DELETE_AT);
        expiry_index::record(target, *replaced_deadline, deadline, commit).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_deadline_must_lie_ahead_unless_a_peer_brings_it() {
        let at = |name, value, is_replication| {
            let found = deadline(
                &Headers::new().with(name, value),
                "10.5".parse().unwrap(),
                is_replication,
            );
            found.map(|deadline| deadline.unwrap().secs()).ok()
        };
        assert_eq!(
            [at(DELETE_AT, "11", false), at(DELETE_AT, "10", false), at(DELETE_AT, "10", true)],
            [Some(11), None, Some(10)]
        );
        assert_eq!(
            ["5", "0", "-5", "1.5"].map(|after| at("X-Delete-After", after, false)),
            [Some(15), None, None, None]
        );
    }
}
