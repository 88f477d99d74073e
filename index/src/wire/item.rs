//! Rows as JSON: the columns of Swift's tables, and ours beside them, which Swift ignores.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::listing::Total;
use spinetail_protocol::{Deadline, PolicyIndex, Timestamp, TimestampError, header};

use crate::{ContainerRow, Etag, Expiry, FeedEntry, FeedRow, ObjectRow};

/// Why a peer's JSON makes no sense.
#[derive(Debug, thiserror::Error)]
pub enum WireError {
    #[error(transparent)]
    Json(#[from] serde_json::Error),
    #[error(transparent)]
    Timestamp(#[from] TimestampError),
    #[error("{0}")]
    Invalid(&'static str),
    #[error(
        "spinetail's extension has version {0}, newer than this release speaks; upgrade this node"
    )]
    TooNew(u32),
}

#[derive(Deserialize, Serialize)]
struct ObjectItem {
    #[serde(rename = "ROWID", default)]
    sequence: u64,
    name: String,
    created_at: String,
    #[serde(deserialize_with = "Total::deserialize_u64")]
    size: u64,
    content_type: String,
    etag: String,
    deleted: Flag,
    #[serde(default)]
    storage_policy_index: u32,
    #[serde(skip_serializing)]
    ctype_timestamp: Option<String>,
    #[serde(skip_serializing)]
    meta_timestamp: Option<String>,
    /// A second, or `"none"`. It is left out if unknown.
    #[serde(skip_serializing_if = "Option::is_none")]
    expire_at: Option<Value>,
}

#[derive(Deserialize, Serialize)]
struct ContainerItem {
    #[serde(rename = "ROWID", default)]
    sequence: u64,
    name: String,
    put_timestamp: String,
    delete_timestamp: String,
    object_count: Value,
    bytes_used: Value,
    deleted: Flag,
    #[serde(default)]
    storage_policy_index: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    counted_at: Option<String>,
}

#[derive(Deserialize, Serialize)]
#[serde(untagged)]
enum Flag {
    Number(u8),
    Boolean(bool),
}

#[derive(Serialize)]
#[serde(untagged)]
enum Item {
    Object(ObjectItem),
    Container(ContainerItem),
}

fn optional_time(text: Option<String>) -> Result<Option<Timestamp>, TimestampError> {
    text.filter(|text| !text.is_empty()).map(|text| text.parse()).transpose()
}

/// SQLite keeps whatever it was given, so a count may be text, or blank.
fn count(value: &Value) -> Result<u64, WireError> {
    let count = match value {
        Value::Null => Some(Total(0)),
        Value::String(text) if text.is_empty() => Some(Total(0)),
        Value::String(text) => text.parse().ok(),
        other => Total::deserialize(other).ok(),
    };
    count.map(|Total(count)| count).ok_or(WireError::Invalid("a count is not a whole number"))
}

fn named(name: String) -> Result<String, WireError> {
    if name.is_empty() { Err(WireError::Invalid("a name is empty")) } else { Ok(name) }
}

impl ObjectItem {
    fn into_row(self) -> Result<(PolicyIndex, String, ObjectRow), WireError> {
        let (data_at, typed, meta) = Timestamp::decode(&self.created_at)?;
        let expiry = match &self.expire_at {
            None => Expiry::Unknown,
            Some(word) if word == header::NO_DEADLINE => Expiry::Never,
            Some(secs) => {
                let invalid = WireError::Invalid("expire_at is neither a second nor \"none\"");
                Expiry::At(Deadline::from_secs(secs.as_u64().ok_or(invalid)?))
            }
        };
        let row = ObjectRow {
            is_deleted: matches!(self.deleted, Flag::Number(1..) | Flag::Boolean(true)),
            expiry,
            ..ObjectRow::new(data_at, self.size, &self.content_type, &self.etag)
        };
        let stated = (optional_time(self.ctype_timestamp)?, optional_time(self.meta_timestamp)?);
        let row = row.with_later_times(typed, meta).with_later_times(stated.0, stated.1);
        Ok((PolicyIndex(self.storage_policy_index), named(self.name)?, row))
    }

    fn into_entry(self) -> Result<FeedEntry, WireError> {
        let sequence = self.sequence;
        let (policy, name, row) = self.into_row()?;
        Ok(FeedEntry { sequence, name, row: FeedRow::Object(policy, row) })
    }

    fn new(sequence: u64, name: String, policy: PolicyIndex, row: ObjectRow) -> Self {
        Self {
            sequence,
            name,
            created_at: row.times_text(),
            size: row.size,
            content_type: match row.swift_bytes {
                Some(bytes) => format!("{};swift_bytes={bytes}", row.content_type),
                None => row.content_type,
            },
            etag: match row.etag {
                Etag::Md5(digest) => digest.to_string(),
                Etag::Text(text) => text,
            },
            deleted: Flag::Number(row.is_deleted.into()),
            storage_policy_index: policy.0,
            ctype_timestamp: None,
            meta_timestamp: None,
            expire_at: match row.expiry {
                Expiry::Unknown => None,
                Expiry::At(deadline) => Some(deadline.secs().into()),
                Expiry::Never => Some(header::NO_DEADLINE.into()),
            },
        }
    }
}

impl ContainerItem {
    fn into_entry(self) -> Result<FeedEntry, WireError> {
        let row = ContainerRow {
            put_at: self.put_timestamp.parse()?,
            deleted_at: self.delete_timestamp.parse()?,
            objects: count(&self.object_count)?,
            bytes: count(&self.bytes_used)?,
            policy: PolicyIndex(self.storage_policy_index),
        };
        let row = FeedRow::Container(row, optional_time(self.counted_at)?);
        Ok(FeedEntry { sequence: self.sequence, name: named(self.name)?, row })
    }

    fn new(sequence: u64, name: String, row: ContainerRow, counted_at: Option<Timestamp>) -> Self {
        Self {
            sequence,
            name,
            put_timestamp: row.put_at.to_string(),
            delete_timestamp: row.deleted_at_text(),
            object_count: row.objects.into(),
            bytes_used: row.bytes.into(),
            deleted: Flag::Number(row.is_deleted().into()),
            storage_policy_index: row.policy.0,
            counted_at: counted_at.map(|time| time.to_string()),
        }
    }
}

/// The rows in the body of a container's UPDATE.
pub fn parse_update(body: &[u8]) -> Result<Vec<(PolicyIndex, String, ObjectRow)>, WireError> {
    serde_json::from_slice::<Vec<ObjectItem>>(body)?.into_iter().map(ObjectItem::into_row).collect()
}

pub fn parse_items(tier: Tier, items: Vec<Value>) -> Result<Vec<FeedEntry>, WireError> {
    let parse = |item| match tier {
        Tier::Account => serde_json::from_value::<ContainerItem>(item)?.into_entry(),
        _ => serde_json::from_value::<ObjectItem>(item)?.into_entry(),
    };
    items.into_iter().map(parse).collect()
}

pub fn items_json(page: Vec<FeedEntry>) -> impl Serialize {
    let item = |FeedEntry { sequence, name, row }| match row {
        FeedRow::Object(policy, row) => Item::Object(ObjectItem::new(sequence, name, policy, row)),
        FeedRow::Container(row, at) => Item::Container(ContainerItem::new(sequence, name, row, at)),
    };
    page.into_iter().map(item).collect::<Vec<_>>()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn rows_come_back_as_they_went() {
        let time = Timestamp::from_secs(1).plus_offset(3);
        let manifest = ObjectRow::new(time, 3, "a/b;c=d;swift_bytes=99", "e; slo=1");
        let posted = manifest.clone().with_later_times(None, Some(Timestamp::from_secs(5)));
        let expiries = [Expiry::Never, Expiry::At(Deadline::from_secs(9))];
        let rows = [manifest, ObjectRow::tombstone(time)].into_iter();
        let rows = rows.chain(expiries.map(|expiry| ObjectRow { expiry, ..posted.clone() }));
        let objects = rows.map(|row| (Tier::Container, FeedRow::Object(PolicyIndex(2), row)));
        let container =
            ContainerRow { put_at: time, objects: 4, bytes: 5, ..ContainerRow::default() };
        let containers =
            [None, Some(time)].map(|at| (Tier::Account, FeedRow::Container(container, at)));
        for (tier, row) in objects.chain(containers) {
            let page = vec![FeedEntry { sequence: 7, name: "é\"".into(), row }];
            let items = serde_json::from_value(json!(items_json(page.clone()))).unwrap();
            assert_eq!(parse_items(tier, items).unwrap(), page);
        }
    }

    #[test]
    fn later_times_have_two_spellings() {
        for times in [r#""1+186a0""#, r#""1", "ctype_timestamp": "2", "meta_timestamp": null"#] {
            let json = format!(
                r#"[{{"name": "o", "size": 3, "content_type": "a\/b", "etag": "e", "deleted": 0,
                      "created_at": {times}}}]"#
            );
            let (_, _, row) = parse_update(json.as_bytes()).unwrap().remove(0);
            assert_eq!(
                [row.data_at, row.content_type_at, row.meta_at].map(Timestamp::secs),
                [1, 2, 2]
            );
        }
    }

    #[test]
    fn malformed_rows_are_refused() {
        for json in ["", "{}", "[{}]", "[1]"] {
            assert!(parse_update(json.as_bytes()).is_err(), "{json}");
        }
        assert_eq!(
            [json!(""), json!(null), json!("7"), json!(-1), json!("-1"), json!(0.5)]
                .map(|it| count(&it).ok()),
            [Some(0), Some(0), Some(7), Some(0), Some(0), None]
        );
    }
}
