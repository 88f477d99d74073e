//! A replica's state as JSON: the arguments of `sync`, and its reply.

use std::collections::BTreeMap;
use std::fmt::Write;

use serde::{Deserialize, Serialize};
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::listing::Total;
use spinetail_protocol::shard::{ShardRange, ShardingState};
use spinetail_protocol::{PolicyIndex, Timestamp};

use super::{WireError, items_json, parse_items};
use crate::{FeedEntry, Replica, ReplicaState};

/// Starts the ids of our replicas.
pub const OWN_ID_PREFIX: &str = "spinetail-";

/// In the order of the arguments. Some stock senders stop after `metadata`.
#[derive(Deserialize, Serialize)]
pub struct State {
    pub max_row: i64,
    pub hash: String,
    pub id: String,
    pub created_at: String,
    pub put_timestamp: String,
    pub delete_timestamp: String,
    /// JSON of its own, or nothing.
    pub metadata: Option<String>,
    #[serde(default)]
    pub status_changed_at: Option<String>,
    #[serde(default)]
    pub count: Option<Total>,
    #[serde(default)]
    pub storage_policy_index: Option<u32>,
}

#[derive(Deserialize, Serialize)]
struct Reply {
    #[serde(flatten)]
    state: State,
    point: i64,
    /// It is -1 if there are no ranges. Only a container's reply has it in Swift.
    shard_max_row: Option<i64>,
    db_state: Option<String>,
    #[serde(default)]
    spinetail_instance: Timestamp,
    spinetail_shard_ranges_hash: Option<u64>,
    #[serde(default)]
    spinetail_awaits_rows: bool,
}

/// What a peer has answered to `sync`.
#[derive(Clone, Debug)]
pub struct SyncReply {
    pub state: ReplicaState,
    /// How much of the sender's feed it has.
    pub point: u64,
    /// `None` from stock Swift.
    pub replica_id: Option<u128>,
    pub has_ranges: bool,
    pub is_sharded: bool,
}

impl SyncReply {
    pub fn is_stock(&self) -> bool {
        self.replica_id.is_none()
    }
}

/// The id under which peers know a replica. It includes the device's, so that they don't mistake a
/// cloned disk for the original.
pub fn replica_id(id: u128, device_id: u32) -> String {
    format!("{OWN_ID_PREFIX}{id:032x}-{device_id}")
}

/// Swift's -1, for no row at all, is our 0.
pub(super) fn sequence(row_id: i64) -> u64 {
    row_id.try_into().unwrap_or(0)
}

/// Swift compares times as text, and spells "never" as a bare zero.
fn time_text(time: Timestamp) -> String {
    if time.is_zero() { "0".into() } else { time.to_string() }
}

impl State {
    pub fn new(id: String, state: &ReplicaState) -> Self {
        let items =
            state.metadata.iter().map(|(name, (value, time))| (name, (value, time.to_string())));
        Self {
            max_row: state.last_sequence.cast_signed(),
            hash: format!("{:032x}", state.rows_hash),
            id,
            created_at: time_text(state.created_at),
            put_timestamp: time_text(state.put_at),
            delete_timestamp: time_text(state.deleted_at),
            metadata: Some(to_json(&items.collect::<BTreeMap<_, _>>())),
            status_changed_at: Some(time_text(state.status_changed_at)),
            count: Some(Total(state.listed_rows)),
            storage_policy_index: state.policy.map(|policy| policy.0),
        }
    }

    pub fn parse(&self) -> Result<ReplicaState, WireError> {
        let items: BTreeMap<String, (String, String)> = match self.metadata.as_deref() {
            None | Some("") => BTreeMap::new(),
            Some(json) => serde_json::from_str(json)?,
        };
        let stamped =
            items.into_iter().map(|(name, (value, time))| Ok((name, (value, time.parse()?))));
        let rows_hash = u128::from_str_radix(&self.hash, 16);
        Ok(ReplicaState {
            instance: Timestamp::ZERO,
            created_at: self.created_at.parse()?,
            put_at: self.put_timestamp.parse()?,
            deleted_at: self.delete_timestamp.parse()?,
            status_changed_at: self.status_changed_at.as_deref().unwrap_or("0").parse()?,
            is_marked_deleted: false,
            policy: self.storage_policy_index.map(PolicyIndex),
            listed_rows: self.count.unwrap_or_default().0,
            metadata: stamped.collect::<Result<_, WireError>>()?,
            last_sequence: sequence(self.max_row),
            rows_hash: rows_hash.map_err(|_| WireError::Invalid("the hash is not hexadecimal"))?,
            details_hash: None,
            shard_ranges_hash: None,
            awaits_rows: false,
        })
    }
}

pub fn to_json(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("all keys are strings")
}

/// The answer to a `sync` whose sender's feed is here up to `point`.
pub fn sync_reply(replica: &Replica, point: u64, index_opening: u64, now: Timestamp) -> String {
    // A stock sender also remembers what it has sent to an id, which a restored device would lack.
    let id = format!("{OWN_ID_PREFIX}{:032x}-{index_opening:016x}", replica.id);
    let mut state = State::new(id, &replica.state);
    // To a replica with far fewer rows than its own, it would rsync its whole database.
    state.max_row = state.max_row.max(now.ticks().cast_signed());
    in_ascii(&to_json(&Reply {
        state,
        point: point.cast_signed(),
        shard_max_row: Some(replica.sharding.ranges.cast_signed() - 1),
        db_state: Some(replica.sharding.state.name().into()),
        spinetail_instance: replica.state.instance,
        spinetail_shard_ranges_hash: replica.state.shard_ranges_hash,
        spinetail_awaits_rows: replica.state.awaits_rows,
    }))
}

pub fn parse_sync_reply(body: &[u8]) -> Result<SyncReply, WireError> {
    let reply: Reply = serde_json::from_slice(body)?;
    let own_id = reply.state.id.strip_prefix(OWN_ID_PREFIX).and_then(|id| id.split('-').next());
    Ok(SyncReply {
        state: ReplicaState {
            instance: reply.spinetail_instance,
            shard_ranges_hash: reply.spinetail_shard_ranges_hash,
            awaits_rows: reply.spinetail_awaits_rows,
            ..reply.state.parse()?
        },
        point: sequence(reply.point),
        replica_id: own_id.and_then(|hex| u128::from_str_radix(hex, 16).ok()),
        has_ranges: reply.shard_max_row.is_some_and(|row| row >= 0),
        is_sharded: reply.db_state.as_deref() == Some(ShardingState::Sharded.name()),
    })
}

/// The answer to `get_shard_ranges`.
pub fn ranges_reply(ranges: &[ShardRange]) -> String {
    in_ascii(&to_json(&ranges))
}

/// The answer to `get_feed`.
pub fn feed_reply(page: Vec<FeedEntry>) -> String {
    to_json(&items_json(page))
}

pub fn parse_feed_reply(body: &[u8]) -> Result<Vec<FeedEntry>, WireError> {
    parse_items(Tier::Container, serde_json::from_slice(body)?)
}

/// Swift decodes a reply as ASCII before it parses it.
fn in_ascii(json: &str) -> String {
    let mut ascii = String::with_capacity(json.len());
    for unit in json.encode_utf16() {
        match u8::try_from(unit) {
            Ok(byte) if byte.is_ascii() => ascii.push(byte.into()),
            _ => write!(ascii, "\\u{unit:04x}").expect("a String takes any write"),
        }
    }
    ascii
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_is_ascii_and_means_the_same() {
        let ascii = in_ascii(&to_json(&"é 🐦"));
        assert_eq!(ascii, r#""\u00e9 \ud83d\udc26""#);
        assert_eq!(serde_json::from_str::<String>(&ascii).unwrap(), "é 🐦");
    }
}
