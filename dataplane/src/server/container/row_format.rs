//! An object's row, as the headers of a PUT spell it.

use std::str::FromStr;

use spinetail_index::{Expiry, ObjectRow};
use spinetail_protocol::{Headers, Refusal, Timestamp, header};

use crate::server::listing::invalid_header;

pub(super) fn from_headers(headers: &Headers, time: Timestamp) -> Result<ObjectRow, Refusal> {
    let text =
        |name| headers.get(name).map(String::from_utf8_lossy).ok_or_else(|| invalid_header(name));
    let size = headers.parsed(header::ROW_SIZE).ok_or_else(|| invalid_header(header::ROW_SIZE))?;
    let row =
        ObjectRow::new(time, size, &text(header::ROW_CONTENT_TYPE)?, &text(header::ROW_ETAG)?);
    let expiry = match headers.text(header::ROW_EXPIRE_AT) {
        Some(header::NO_DEADLINE) => Expiry::Never,
        _ => optional(headers, header::ROW_EXPIRE_AT)?.map_or(Expiry::Unknown, Expiry::At),
    };
    Ok(ObjectRow { expiry, ..row }.with_later_times(
        optional(headers, header::ROW_CONTENT_TYPE_TIMESTAMP)?,
        optional(headers, header::ROW_META_TIMESTAMP)?,
    ))
}

fn optional<T: FromStr>(headers: &Headers, name: &str) -> Result<Option<T>, Refusal> {
    let given = headers.get(name).filter(|value| !value.is_empty());
    given.map(|_| headers.parsed(name).ok_or_else(|| invalid_header(name))).transpose()
}

#[cfg(test)]
mod tests {
    use spinetail_protocol::{Deadline, Status};

    use super::*;

    fn row_with(name: &str, value: &str) -> Result<ObjectRow, Status> {
        let headers = [("X-Size", "3"), ("X-Content-Type", "a/b"), ("X-Etag", "e"), (name, value)];
        from_headers(&headers.into_iter().collect(), Timestamp::from_secs(1))
            .map_err(|no| no.status)
    }

    #[test]
    fn a_deadline_is_a_second_or_none_or_unknown() {
        let expiry = |value| row_with(header::ROW_EXPIRE_AT, value).map(|row| row.expiry);
        assert_eq!(expiry("0000000009"), Ok(Expiry::At(Deadline::from_secs(9))));
        assert_eq!([expiry("none"), expiry("")], [Ok(Expiry::Never), Ok(Expiry::Unknown)]);
        assert_eq!(expiry("soon"), Err(Status::BAD_REQUEST));
    }

    #[test]
    fn a_new_content_type_is_new_metadata() {
        let row = row_with(header::ROW_CONTENT_TYPE_TIMESTAMP, "2").unwrap();
        assert_eq!((row.data_at.secs(), row.content_type_at.secs(), row.meta_at.secs()), (1, 2, 2));
    }

    #[test]
    fn malformed_rows_are_refused() {
        assert_eq!(row_with("X-Size", "-1"), Err(Status::BAD_REQUEST));
    }
}
