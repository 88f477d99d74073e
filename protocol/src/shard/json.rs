//! Shard ranges and namespaces in Swift's JSON.

use serde::de::{Error as _, Unexpected, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::range::shortened;
use super::{Bounds, Namespace, RangeError, ShardRange, ShardState, check_count};
use crate::Timestamp;

/// A JSON list of ranges.
pub fn parse_ranges(json: &[u8]) -> Result<Vec<ShardRange>, RangeError> {
    let ranges: Vec<ShardRange> =
        serde_json::from_slice(json).map_err(|error| RangeError::Malformed(error.to_string()))?;
    check_count(ranges.len()).map(|()| ranges)
}

/// Swift writes numbers and flags as integers, and reads them in other spellings too.
struct Scalar(String);

impl<'de> Deserialize<'de> for Scalar {
    fn deserialize<D: Deserializer<'de>>(json: D) -> Result<Self, D::Error> {
        struct AsText;

        impl Visitor<'_> for AsText {
            type Value = String;

            fn expecting(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
                out.write_str("a number, a boolean or a string")
            }

            fn visit_bool<E>(self, value: bool) -> Result<String, E> {
                Ok(u8::from(value).to_string())
            }

            fn visit_u64<E>(self, value: u64) -> Result<String, E> {
                Ok(value.to_string())
            }

            fn visit_i64<E>(self, value: i64) -> Result<String, E> {
                Ok(value.to_string())
            }

            fn visit_f64<E>(self, value: f64) -> Result<String, E> {
                Ok(value.to_string())
            }

            fn visit_str<E>(self, value: &str) -> Result<String, E> {
                Ok(shortened(value))
            }
        }

        json.deserialize_any(AsText).map(Self)
    }
}

impl Scalar {
    fn parse<T: std::str::FromStr, E: serde::de::Error>(&self, field: &str) -> Result<T, E> {
        let expected = format!("a valid {field}");
        self.0.parse().map_err(|_| E::invalid_value(Unexpected::Str(&self.0), &&*expected))
    }
}

/// The keys that Swift requires are required here too, although most of them may be null.
#[derive(Deserialize)]
struct Received {
    name: String,
    timestamp: Scalar,
    #[serde(deserialize_with = "Option::deserialize")]
    lower: Option<String>,
    #[serde(deserialize_with = "Option::deserialize")]
    upper: Option<String>,
    object_count: Scalar,
    bytes_used: Scalar,
    #[serde(deserialize_with = "Option::deserialize")]
    meta_timestamp: Option<Scalar>,
    #[serde(deserialize_with = "Option::deserialize")]
    deleted: Option<Scalar>,
    #[serde(deserialize_with = "Option::deserialize")]
    state: Option<Scalar>,
    #[serde(deserialize_with = "Option::deserialize")]
    state_timestamp: Option<Scalar>,
    #[serde(deserialize_with = "Option::deserialize")]
    epoch: Option<Scalar>,
    reported: Option<Scalar>,
    tombstones: Option<Scalar>,
}

impl<'de> Deserialize<'de> for ShardRange {
    fn deserialize<D: Deserializer<'de>>(json: D) -> Result<Self, D::Error> {
        let it = Received::deserialize(json)?;
        let time = |value: Option<Scalar>, field| {
            value.map(|value| value.parse::<Timestamp, D::Error>(field)).transpose()
        };
        let number = |value: Option<Scalar>, field| {
            value.map(|value| value.parse::<i64, D::Error>(field)).transpose()
        };
        let timestamp = it.timestamp.parse("timestamp")?;
        let range = Self {
            name: it.name,
            timestamp,
            bounds: Bounds {
                lower: it.lower.unwrap_or_default(),
                upper: it.upper.unwrap_or_default(),
            },
            is_deleted: number(it.deleted, "deleted")?.is_some_and(|flag| flag != 0),
            meta_timestamp: time(it.meta_timestamp, "meta_timestamp")?.unwrap_or(timestamp),
            object_count: it.object_count.parse("object_count")?,
            bytes_used: it.bytes_used.parse("bytes_used")?,
            tombstones: number(it.tombstones, "tombstones")?.and_then(|it| it.try_into().ok()),
            state_timestamp: time(it.state_timestamp, "state_timestamp")?.unwrap_or(timestamp),
            state: it.state.map_or(Ok(ShardState::Found), |state| state.parse("state"))?,
            epoch: time(it.epoch, "epoch")?,
            is_reported: number(it.reported, "reported")?.is_some_and(|flag| flag != 0),
        };
        range.check().map(|()| range).map_err(D::Error::custom)
    }
}

#[derive(Serialize)]
struct Sent<'a> {
    name: &'a str,
    timestamp: Timestamp,
    lower: &'a str,
    upper: &'a str,
    object_count: u64,
    bytes_used: u64,
    meta_timestamp: Timestamp,
    deleted: u8,
    state: u8,
    state_timestamp: Timestamp,
    epoch: Option<Timestamp>,
    reported: u8,
    tombstones: i64,
}

impl Serialize for ShardRange {
    fn serialize<S: Serializer>(&self, json: S) -> Result<S::Ok, S::Error> {
        let sent = Sent {
            name: &self.name,
            timestamp: self.timestamp,
            lower: &self.bounds.lower,
            upper: &self.bounds.upper,
            object_count: self.object_count,
            bytes_used: self.bytes_used,
            meta_timestamp: self.meta_timestamp,
            deleted: self.is_deleted.into(),
            state: self.state.number(),
            state_timestamp: self.state_timestamp,
            epoch: self.epoch,
            reported: self.is_reported.into(),
            tombstones: self.tombstones.and_then(|count| count.try_into().ok()).unwrap_or(-1),
        };
        sent.serialize(json)
    }
}

#[derive(Serialize, Deserialize)]
struct NamespaceJson<S> {
    name: S,
    lower: S,
    upper: S,
}

impl<'de> Deserialize<'de> for Namespace {
    fn deserialize<D: Deserializer<'de>>(json: D) -> Result<Self, D::Error> {
        let NamespaceJson { name, lower, upper } = NamespaceJson::deserialize(json)?;
        Ok(Self { name, bounds: Bounds { lower, upper } })
    }
}

impl Serialize for Namespace {
    fn serialize<S: Serializer>(&self, json: S) -> Result<S::Ok, S::Error> {
        let Bounds { lower, upper } = &self.bounds;
        NamespaceJson { name: &self.name, lower, upper }.serialize(json)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn valid() -> Value {
        json!({
            "name": ".shards_a/c-0", "timestamp": "0000000001.00000", "lower": "b", "upper": "d",
            "object_count": 2, "bytes_used": 3, "meta_timestamp": "0000000004.00000", "deleted": 1,
            "state": 60, "state_timestamp": "0000000005.00000", "epoch": "0000000006.00000",
            "reported": 1, "tombstones": -1,
        })
    }

    fn parse_with(key: &str, value: Value) -> Result<Vec<ShardRange>, RangeError> {
        let mut range = valid();
        range[key] = value;
        parse_ranges(json!([range]).to_string().as_bytes())
    }

    #[test]
    fn a_range_is_written_as_it_was_read_in_any_spelling() {
        let spellings = [
            ("state", json!("SHARDING")),
            ("deleted", json!(true)),
            ("timestamp", json!(1.0)),
            ("object_count", json!("2")),
            ("tombstones", json!(null)),
            ("last_modified", json!("is ignored")),
        ];
        for (key, value) in spellings {
            assert_eq!(json!(parse_with(key, value).unwrap()), json!([valid()]), "{key}");
        }
    }

    #[test]
    fn a_refusal_names_what_is_wrong() {
        let flaws = [
            ("name", json!("a/c/o"), "account/container"),
            ("name", json!(format!("a/{}", "c".repeat(1959))), "longer than 1960"),
            ("upper", json!("x".repeat(4097)), "longer than 4096"),
            ("lower", json!("e"), "above its upper bound"),
            ("state", json!(45), "valid state"),
            ("object_count", json!(-1), "valid object_count"),
            ("bytes_used", json!(u64::MAX), "too large"),
            ("epoch", json!("1_1"), "offset"),
            ("meta_timestamp", json!("soon"), "valid meta_timestamp"),
        ];
        for (key, value, expected) in flaws {
            let error = parse_with(key, value).unwrap_err().to_string();
            assert!(error.contains(expected), "{key}: {error}");
        }
        let error = parse_ranges(br#"[{"name": "a/c", "timestamp": 1}]"#).unwrap_err();
        assert!(error.to_string().contains("missing field `lower`"), "{error}");
    }
}
