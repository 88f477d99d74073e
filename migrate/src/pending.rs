//! A database's `.pending` file: the rows that Swift has acknowledged, and not yet inserted.
//!
//! Each is a colon and a pickled tuple in base64. Older releases wrote shorter tuples.

use std::path::Path;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::Value;
use spinetail_index::FeedEntry;
use spinetail_index::wire::parse_items;
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::listing::Total;
use spinetail_protocol::pickle;

use crate::error::{DatabaseError, WithPath, if_present};

const OBJECT_FIELDS: &[&str] = &[
    "name",
    "created_at",
    "size",
    "content_type",
    "etag",
    "deleted",
    "storage_policy_index",
    "ctype_timestamp",
    "meta_timestamp",
];
const CONTAINER_FIELDS: &[&str] = &[
    "name",
    "put_timestamp",
    "delete_timestamp",
    "object_count",
    "bytes_used",
    "deleted",
    "storage_policy_index",
];

/// This blocks. As in Swift, an entry that a crash has torn is logged and left out.
pub(crate) fn read(path: &Path, tier: Tier) -> Result<Vec<FeedEntry>, DatabaseError> {
    let bytes = if_present(std::fs::read(path)).at(path)?.unwrap_or_default();
    let entries = bytes.split(|&byte| byte == b':').filter(|entry| !entry.is_empty());
    let parse_or_warn = |entry| {
        let row = parse(tier, entry);
        if row.is_none() {
            tracing::warn!("leaving out an entry of {path:?} that makes no sense");
        }
        row
    };
    Ok(entries.filter_map(parse_or_warn).collect())
}

pub(crate) fn parse(tier: Tier, entry: &[u8]) -> Option<FeedEntry> {
    // Python 2 broke base64 into lines.
    let digits: Vec<_> = entry.iter().copied().filter(|it| !it.is_ascii_whitespace()).collect();
    let tuple = pickle::decode(&BASE64_STANDARD.decode(digits).ok()?).ok()?;
    let names = if tier == Tier::Account { CONTAINER_FIELDS } else { OBJECT_FIELDS };
    let fields = names.iter().zip(tuple.as_list()?);
    let item =
        fields.map(|(&name, value)| Some((name, column(name, value)?))).collect::<Option<_>>();
    parse_items(tier, vec![item?]).ok()?.pop()
}

/// The tuple has what the request had, where SQLite would have made it the column's type.
fn column(name: &str, value: &pickle::Value) -> Option<Value> {
    let text = match value {
        pickle::Value::None => return Some(Value::Null),
        pickle::Value::Bool(flag) => u8::from(*flag).to_string(),
        pickle::Value::Int(number) => number.to_string(),
        pickle::Value::Float(number) => number.to_string(),
        other => other.as_str()?.into(),
    };
    match name {
        "size" => Some(text.parse::<Total>().ok()?.0.into()),
        "deleted" | "storage_policy_index" => Some(text.parse::<u64>().ok()?.into()),
        _ => Some(text.into()),
    }
}

#[cfg(test)]
mod tests {
    use spinetail_index::{ContainerRow, FeedRow};
    use spinetail_protocol::pickle::Value::{Bytes, Int, List};
    use spinetail_protocol::{PolicyIndex, Timestamp};

    use super::*;

    #[test]
    fn python_2_strings_broken_lines_and_numbers_as_text_are_understood() {
        let text = |text: &str| Bytes(text.into());
        let tuple =
            List(vec![text("né"), text("5"), Int(0), text("2"), text(""), Int(0), text("3")]);
        let mut entry = BASE64_STANDARD.encode(pickle::encode(&tuple));
        entry.insert(20, '\n');
        let put_at = Timestamp::from_secs(5);
        let policy = PolicyIndex(3);
        let row = ContainerRow { put_at, objects: 2, policy, ..ContainerRow::default() };
        let expected =
            FeedEntry { sequence: 0, name: "né".into(), row: FeedRow::Container(row, None) };
        assert_eq!(parse(Tier::Account, entry.as_bytes()), Some(expected));
        assert_eq!(parse(Tier::Account, &entry.as_bytes()[..41]), None);
    }
}
