//! The two spellings of an object's row: a PUT's headers, and an item in an UPDATE's JSON.

use std::borrow::Cow;
use std::str::FromStr;

use serde::Deserialize;
use spinetail_index::{Expiry, ObjectRow};
use spinetail_protocol::{Headers, PolicyIndex, Refusal, Status, Timestamp, header};

use crate::listing::invalid_header;

pub(super) type NamedRow = (PolicyIndex, String, ObjectRow);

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
    Ok(with_later_times(
        ObjectRow { expiry, ..row },
        optional(headers, header::ROW_CONTENT_TYPE_TIMESTAMP)?,
        optional(headers, header::ROW_META_TIMESTAMP)?,
    ))
}

fn optional<T: FromStr>(headers: &Headers, name: &str) -> Result<Option<T>, Refusal> {
    let given = headers.get(name).filter(|value| !value.is_empty());
    given.map(|_| headers.parsed(name).ok_or_else(|| invalid_header(name))).transpose()
}

/// A new content type is new metadata too, unless that has a time of its own.
fn with_later_times(
    row: ObjectRow,
    typed: Option<Timestamp>,
    meta: Option<Timestamp>,
) -> ObjectRow {
    let content_type_at = typed.unwrap_or(row.content_type_at);
    ObjectRow { content_type_at, meta_at: meta.or(typed).unwrap_or(row.meta_at), ..row }
}

#[derive(Deserialize)]
struct Item<'a> {
    name: String,
    #[serde(borrow)]
    created_at: Cow<'a, str>,
    size: u64,
    #[serde(borrow)]
    content_type: Cow<'a, str>,
    #[serde(borrow)]
    etag: Cow<'a, str>,
    deleted: Flag,
    #[serde(default)]
    storage_policy_index: u32,
    ctype_timestamp: Option<String>,
    meta_timestamp: Option<String>,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Flag {
    Number(u8),
    Boolean(bool),
}

impl Item<'_> {
    fn into_row(self) -> anyhow::Result<NamedRow> {
        anyhow::ensure!(!self.name.is_empty(), "a name is empty");
        let (data_at, typed, meta) = Timestamp::decode(&self.created_at)?;
        let row = ObjectRow {
            is_deleted: matches!(self.deleted, Flag::Number(1..) | Flag::Boolean(true)),
            ..ObjectRow::new(data_at, self.size, &self.content_type, &self.etag)
        };
        let parse = |text: Option<String>| {
            text.filter(|text| !text.is_empty()).map(|text| text.parse()).transpose()
        };
        let row = with_later_times(row, typed, meta);
        let row = with_later_times(row, parse(self.ctype_timestamp)?, parse(self.meta_timestamp)?);
        Ok((PolicyIndex(self.storage_policy_index), self.name, row))
    }
}

pub(super) fn from_json(body: &[u8]) -> Result<Vec<NamedRow>, Refusal> {
    let items = serde_json::from_slice::<Vec<Item>>(body).map_err(anyhow::Error::from);
    let rows = items.and_then(|items| items.into_iter().map(Item::into_row).collect());
    rows.map_err(|error| Status::BAD_REQUEST.because(format!("Invalid rows: {error}")))
}

#[cfg(test)]
mod tests {
    use spinetail_protocol::Deadline;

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
    fn both_spellings_give_the_same_row() {
        let row = row_with(header::ROW_CONTENT_TYPE_TIMESTAMP, "2").unwrap();
        assert_eq!((row.data_at.secs(), row.content_type_at.secs(), row.meta_at.secs()), (1, 2, 2));
        for times in [r#""1+186a0""#, r#""1", "ctype_timestamp": "2", "meta_timestamp": null"#] {
            let json = format!(
                r#"[{{"name": "o", "size": 3, "content_type": "a\/b", "etag": "e", "deleted": 0,
                      "created_at": {times}}}]"#
            );
            assert_eq!(
                from_json(json.as_bytes()),
                Ok(vec![(PolicyIndex(0), "o".into(), row.clone())])
            );
        }
    }

    #[test]
    fn malformed_rows_are_refused() {
        assert_eq!(row_with("X-Size", "-1"), Err(Status::BAD_REQUEST));
        for json in ["", "{}", "[{}]", "[1]"] {
            assert_eq!(from_json(json.as_bytes()).unwrap_err().status, Status::BAD_REQUEST);
        }
    }
}
