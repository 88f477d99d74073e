//! GET and HEAD.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use bytes::Bytes;
use futures::{StreamExt, stream};
use serde_json::Value;
use spinetail_protocol::header::{self, BACKEND_TIMESTAMP, CONTENT_LENGTH, CONTENT_TYPE};
use spinetail_protocol::http::{Method, date};
use spinetail_protocol::range::{self, Multipart, Selection};
use spinetail_protocol::{Headers, Refusal, Status, Timestamp, conditional};
use spinetail_runtime::clock;
use spinetail_runtime::memory::{Kind, Reservation};
use spinetail_store::{Content, Found, FragmentSelector, Object, Preference, Scheme, StoreError};

use super::target::{ObjectTarget, is_object_meta};
use crate::server::http::{Outcome, Response, required_timestamp};

pub(super) async fn read(target: &ObjectTarget<'_>, method: Method) -> Outcome {
    let request = target.headers;
    let now = if request.contains(header::TIMESTAMP) {
        required_timestamp(request)?
    } else {
        clock::now()
    };
    let absent = |timestamp: Option<Timestamp>| {
        let mut response = Response::from(conditional::for_absence(request));
        response
            .headers
            .extend(timestamp.map(|timestamp| (BACKEND_TIMESTAMP, timestamp.to_string())));
        Err(response)
    };
    let selector = selector(target)?;
    let found = if method == Method::Get && !request.contains("Range") {
        target.open_whole(&selector).await?
    } else {
        target.open(&selector).await?.0
    };
    let (object, content) = match found {
        Found::Nothing => return absent(None),
        Found::Tombstone(timestamp) => return absent(Some(timestamp)),
        Found::Object(object, _) if object.is_expired(now) && !target.opens_expired() => {
            return absent(Some(object.meta_timestamp));
        }
        Found::Object(object, content) => (object, content),
    };
    let mut response = describe(target, &object);
    let etag = request.items("X-Backend-Etag-Is-At").find_map(|name| object.headers().get(name));
    if let Some(status) = conditional::for_object(
        request,
        etag.unwrap_or(object.etag()),
        object.meta_timestamp.ceil_secs(),
    ) {
        return Ok(Response { status, ..response });
    }
    let selection =
        if method == Method::Head { Selection::Whole } else { selection(request, &object) };
    let segments = lay_out(&mut response, selection, object.length);
    if method == Method::Get {
        // Each of many ranges repeats the Content-Type, which may be long.
        let mut reservation = Reservation::new(Kind::Request);
        reservation.resize_or_refuse(segments.iter().map(Segment::held_bytes).sum())?;
        let mut body = Body { content, segments, _reservation: reservation };
        // Read before the head goes out, so that damage in a small object is a plain 404.
        response.body = body.next_piece().await?.unwrap_or_default();
        response.more = (!body.segments.is_empty()).then(|| {
            let next =
                async |mut body: Body| Ok(body.next_piece().await?.map(|piece| (piece, body)));
            stream::try_unfold(body, next).boxed_local()
        });
    }
    Ok(response)
}

fn selector(target: &ObjectTarget<'_>) -> Result<FragmentSelector, Refusal> {
    let json = target
        .headers
        .get(header::FRAGMENT_PREFERENCES)
        .filter(|_| Scheme::of(target.policy) != Scheme::Replicated);
    // Swift ignores a header that is not JSON, but not JSON of another shape.
    let Some(json) = json
        .and_then(|json| serde_json::from_slice::<Value>(json).ok())
        .filter(|json| !json.is_null())
    else {
        return Ok(FragmentSelector::default());
    };
    let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    let preference = |entry: &Value| {
        let exclude =
            entry.get("exclude")?.as_array()?.iter().map(|index| text(index).parse().ok());
        Some(Preference {
            timestamp: text(entry.get("timestamp")?).parse().ok()?,
            exclude: exclude.collect::<Option<_>>()?,
        })
    };
    let preferences = json.as_array().and_then(|entries| entries.iter().map(preference).collect());
    let preferences =
        preferences.ok_or(Status::BAD_REQUEST.because("Invalid X-Backend-Fragment-Preferences"))?;
    Ok(FragmentSelector { index: None, preferences: Some(preferences) })
}

/// A 200 with all of the object's headers but its length.
fn describe(target: &ObjectTarget<'_>, object: &Object) -> Response {
    let mut response = Response::new(Status::OK);
    let stored = object.headers();
    let headers = &mut response.headers;
    headers.set(CONTENT_TYPE, stored.get(CONTENT_TYPE).unwrap_or(b"application/octet-stream"));
    let is_shown =
        |name: &[u8]| is_object_meta(name) || target.allows(name) || name == b"Content-Encoding";
    headers.extend(stored.iter().filter(|(name, _)| is_shown(name)));
    headers.set_joined(header::ETAG, [b"\"", object.etag(), b"\""]);
    headers.set_display("Last-Modified", date::format(object.meta_timestamp.ceil_secs()));
    let stamps = [
        (header::TIMESTAMP, Some(object.meta_timestamp.normal())),
        (BACKEND_TIMESTAMP, Some(object.meta_timestamp)),
        (header::DATA_TIMESTAMP, Some(object.data.timestamp)),
        (header::DURABLE_TIMESTAMP, object.durable_timestamp),
    ];
    // They are usually all the same.
    let usual_text = object.meta_timestamp.text();
    for (name, stamp) in stamps {
        match stamp {
            Some(stamp) if stamp == object.meta_timestamp => {
                headers.set(name, usual_text.as_bytes())
            }
            Some(stamp) => headers.set(name, stamp.text().as_bytes()),
            None => {}
        }
    }
    if !object.fragments.is_empty() {
        let mut by_time = BTreeMap::<_, Vec<_>>::new();
        for fragment in &object.fragments {
            by_time
                .entry(fragment.timestamp.to_string())
                .or_default()
                .extend(fragment.fragment_index());
        }
        headers.set_display(header::FRAGMENTS, serde_json::json!(by_time));
    }
    response
}

fn selection(request: &Headers, object: &Object) -> Selection {
    let is_ignored = || {
        request
            .items("X-Backend-Ignore-Range-If-Metadata-Present")
            .any(|name| object.headers().contains(name))
    };
    request
        .get("Range")
        .filter(|_| !is_ignored())
        .map_or(Selection::Whole, |ranges| range::select(ranges, object.length))
}

enum Segment {
    Literal(Bytes),
    Stored(Range<u64>),
}

impl Segment {
    fn held_bytes(&self) -> usize {
        match self {
            Self::Literal(bytes) => bytes.len(),
            Self::Stored(_) => 0,
        }
    }
}

/// Sets the status and the headers that depend on the selection, and returns the body's parts.
fn lay_out(response: &mut Response, selection: Selection, size: u64) -> VecDeque<Segment> {
    let (status, length, segments) = match selection {
        Selection::Whole => {
            (Status::OK, size, VecDeque::from_iter((size > 0).then_some(Segment::Stored(0..size))))
        }
        Selection::Unsatisfiable => {
            response.headers.set_display("Content-Range", format_args!("bytes */{size}"));
            let text = Bytes::from_static(b"No requested range lies within the object");
            (Status::RANGE_NOT_SATISFIABLE, text.len() as u64, [Segment::Literal(text)].into())
        }
        Selection::Ranges(ranges) if ranges.len() == 1 => {
            let only = ranges[0].clone();
            response.headers.set("Content-Range", range::content_range(&only, size));
            (Status::PARTIAL_CONTENT, only.end - only.start, [Segment::Stored(only)].into())
        }
        Selection::Ranges(ranges) => {
            let boundary = format!("{:032x}", fastrand::u128(..));
            let multipart = Multipart::new(
                ranges,
                size,
                response.headers.get(CONTENT_TYPE).unwrap_or_default(),
                &boundary,
            );
            response.headers.set(CONTENT_TYPE, format!("multipart/byteranges;boundary={boundary}"));
            let length = multipart.content_length();
            let parts = multipart.parts.into_iter().flat_map(|(preamble, range)| {
                [Segment::Literal(preamble.into()), Segment::Stored(range)]
            });
            (
                Status::PARTIAL_CONTENT,
                length,
                parts.chain([Segment::Literal(multipart.closing.into())]).collect(),
            )
        }
    };
    response.status = status;
    response.headers.set(CONTENT_LENGTH, itoa::Buffer::new().format(length));
    segments
}

struct Body {
    content: Box<dyn Content>,
    segments: VecDeque<Segment>,
    _reservation: Reservation,
}

impl Body {
    async fn next_piece(&mut self) -> Result<Option<Bytes>, StoreError> {
        match self.segments.pop_front() {
            None => Ok(None),
            Some(Segment::Literal(bytes)) => Ok(Some(bytes)),
            Some(Segment::Stored(range)) => {
                let piece = self.content.read(range.clone()).await?;
                let rest = range.start + piece.len() as u64..range.end;
                if !rest.is_empty() {
                    self.segments.push_front(Segment::Stored(rest));
                }
                Ok(Some(piece))
            }
        }
    }
}
