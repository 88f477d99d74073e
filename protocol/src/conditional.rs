//! Conditional requests, in the order in which Swift tests them.

use crate::http::date;
use crate::{Headers, Status};

pub fn unquote_etag(tag: &[u8]) -> &[u8] {
    tag.strip_prefix(b"\"").and_then(|tag| tag.strip_suffix(b"\"")).unwrap_or(tag)
}

/// Whether the `If-Match` or `If-None-Match` header covers `etag`; `None` without that header.
pub fn matches(request: &Headers, name: &str, etag: &[u8]) -> Option<bool> {
    request.get(name)?;
    let mut tags = request.items(name).filter(|tag| !tag.is_empty()).map(unquote_etag);
    Some(tags.any(|tag| tag == b"*" || tag == unquote_etag(etag)))
}

/// The status that replaces an object's 200, if a condition says so.
pub fn for_object(request: &Headers, etag: &[u8], last_modified_secs: u64) -> Option<Status> {
    let tagged = |name| matches(request, name, etag).filter(|_| !etag.is_empty());
    let modified_since = |name| Some(last_modified_secs as i64 > date::parse(request.text(name)?)?);
    if tagged("If-None-Match") == Some(true) {
        Some(Status::NOT_MODIFIED)
    } else if tagged("If-Match") == Some(false) {
        Some(Status::PRECONDITION_FAILED)
    } else if modified_since("If-Modified-Since") == Some(false) {
        Some(Status::NOT_MODIFIED)
    } else if modified_since("If-Unmodified-Since") == Some(true) {
        Some(Status::PRECONDITION_FAILED)
    } else {
        None
    }
}

/// The status of a read that found no object.
pub fn for_absence(request: &Headers) -> Status {
    match matches(request, "If-Match", b"*") {
        Some(true) => Status::PRECONDITION_FAILED,
        _ => Status::NOT_FOUND,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn status(conditions: &[(&str, &str)]) -> Option<u16> {
        for_object(&conditions.iter().copied().collect(), b"tag", 60).map(|status| status.0)
    }

    #[test]
    fn if_none_match_is_tested_first() {
        assert_eq!(status(&[("If-None-Match", "x, \"tag\""), ("If-Match", "x")]), Some(304));
        assert_eq!(status(&[("If-None-Match", "x"), ("If-Match", "x")]), Some(412));
        assert_eq!(status(&[("If-Match", "*")]), None);
    }

    #[test]
    fn the_second_of_the_change_counts_as_unmodified() {
        let before = "Thu, 01 Jan 1970 00:00:59 GMT";
        let at = "Thu, 01 Jan 1970 00:01:00 GMT";
        assert_eq!(
            [before, at].map(|date| status(&[("If-Modified-Since", date)])),
            [None, Some(304)]
        );
        assert_eq!(
            [before, at].map(|date| status(&[("If-Unmodified-Since", date)])),
            [Some(412), None]
        );
    }

    #[test]
    fn only_a_star_fails_on_a_missing_object() {
        let with = |tag| for_absence(&Headers::new().with("If-Match", tag)).0;
        assert_eq!((with("*"), with("tag")), (412, 404));
    }
}
