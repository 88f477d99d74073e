//! A shard range: its limits, and how two versions of one merge.

use std::cmp::Ordering;
use std::collections::BTreeMap;

use super::name::{ShardName, name_timestamp, split};
use super::{Bounds, End, ShardState};
use crate::{Digest, Timestamp};

/// The most ranges in one container, deleted ones included, and in one request.
pub const MAX_RANGES: usize = 50_000;
/// The most JSON that one container's ranges may make. Peers get them in one body of up to 32 MiB.
pub const MAX_JSON_BYTES: u64 = 31 << 20;
/// A range's JSON without its name and bounds, with Python's spaces and the largest numbers.
const FIXED_JSON_BYTES: u64 = 350;
/// The length of `\u0000`.
const ESCAPE_BYTES: u64 = 6;
/// What an LMDB key has room for.
pub const MAX_NAME_BYTES: usize = 1960;
/// A bound is an object's name, or a little more than one.
pub const MAX_BOUND_BYTES: usize = 4096;
/// How much of a wrong value an error repeats.
const QUOTED_CHARS: usize = 100;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RangeError {
    #[error("{0}")]
    Malformed(String),
    #[error("{0:?} is not a state")]
    UnknownState(String),
    #[error("the range {name:?} is invalid: {why}")]
    Invalid { name: String, why: String },
    #[error("there are more than {MAX_RANGES} shard ranges")]
    TooMany,
    #[error("the shard ranges make more than {} MiB of JSON; use larger shards", MAX_JSON_BYTES >> 20)]
    TooLarge,
}

pub(super) fn shortened(text: &str) -> String {
    text.chars().take(QUOTED_CHARS).collect()
}

impl RangeError {
    pub(super) fn unknown_state(text: &str) -> Self {
        Self::UnknownState(shortened(text))
    }
}

/// The names that one container lists: all that a proxy needs of a range.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Namespace {
    /// `account/container`.
    pub name: String,
    pub bounds: Bounds,
}

impl Namespace {
    pub fn account(&self) -> &str {
        split(&self.name).unwrap_or_default().0
    }

    pub fn container(&self) -> &str {
        split(&self.name).unwrap_or_default().1
    }
}

/// A container's *own* range bears its name. All others are its shards', or its acceptors'.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ShardRange {
    /// `account/container`.
    pub name: String,
    /// Orders changes to `bounds` and `is_deleted`. A later one replaces the whole range.
    pub timestamp: Timestamp,
    pub bounds: Bounds,
    pub is_deleted: bool,

    /// Orders changes to the three counts.
    pub meta_timestamp: Timestamp,
    pub object_count: u64,
    pub bytes_used: u64,
    pub tombstones: Option<u64>,

    /// Orders changes to `state` and `epoch`.
    pub state_timestamp: Timestamp,
    pub state: ShardState,
    /// When the container was last told to shard or to shrink.
    pub epoch: Option<Timestamp>,

    /// Whether the root has these counts and this state.
    pub is_reported: bool,
}

impl ShardRange {
    pub fn new(name: String, bounds: Bounds, state: ShardState, timestamp: Timestamp) -> Self {
        let timestamp = timestamp.normal();
        Self {
            name,
            timestamp,
            bounds,
            is_deleted: false,
            meta_timestamp: timestamp,
            object_count: 0,
            bytes_used: 0,
            tombstones: None,
            state_timestamp: timestamp,
            state,
            epoch: None,
            is_reported: false,
        }
    }

    pub fn account(&self) -> &str {
        split(&self.name).unwrap_or_default().0
    }

    pub fn container(&self) -> &str {
        split(&self.name).unwrap_or_default().1
    }

    pub fn namespace(&self) -> Namespace {
        Namespace { name: self.name.clone(), bounds: self.bounds.clone() }
    }

    /// Its objects, and its tombstones if they are known.
    pub fn row_count(&self) -> u64 {
        self.object_count.saturating_add(self.tombstones.unwrap_or(0))
    }

    /// `timestamp` moves when a shard is widened or deleted, but the time in its name does not.
    pub fn created_at(&self) -> Timestamp {
        name_timestamp(&self.name).unwrap_or(self.timestamp)
    }

    /// Whether this shard was split directly from `parent_name`, which is `account/container`.
    pub fn is_child_of(&self, parent_name: &str) -> bool {
        let (Some(child), Some((_, parent))) = (ShardName::parse(&self.name), split(parent_name))
        else {
            return false;
        };
        // A root's own name may look like a shard's.
        let has_same_root = child.root_container == parent
            || ShardName::parse(parent_name)
                .is_some_and(|parent| parent.root_container == child.root_container);
        has_same_root && child.parent_digest == Digest::of(parent).hex().as_str()
    }

    /// Swift's order, in which a shrinking range comes before the acceptor that includes it.
    pub fn order(&self, other: &Self) -> Ordering {
        fn key(range: &ShardRange) -> (End<'_>, ShardState, &str, &str) {
            (range.bounds.end(), range.state, &range.bounds.lower, &range.name)
        }
        key(self).cmp(&key(other))
    }

    /// Without a time, the new state wins only over earlier states of the same time.
    pub fn set_state(&mut self, state: ShardState, at: Option<Timestamp>) {
        self.is_reported &= at.is_none() && state == self.state;
        self.state = state;
        self.state_timestamp = at.map_or(self.state_timestamp, Timestamp::normal);
    }

    /// `None` keeps the number of tombstones that the range has.
    pub fn set_counts(&mut self, objects: u64, bytes: u64, tombstones: Option<u64>, at: Timestamp) {
        let before = self.counts();
        self.object_count = objects;
        self.bytes_used = bytes;
        self.tombstones = tombstones.or(self.tombstones);
        self.meta_timestamp = at.normal();
        self.is_reported &= self.counts() == before;
    }

    /// The most that its JSON can take, in ASCII, whatever its counts and state become.
    pub fn json_bytes(&self) -> u64 {
        let escaped = |character: char| match character {
            '"' | '\\' => 2,
            ' '..='~' => 1,
            _ => ESCAPE_BYTES * character.len_utf16() as u64,
        };
        let texts = [&self.name, &self.bounds.lower, &self.bounds.upper];
        FIXED_JSON_BYTES + texts.iter().flat_map(|text| text.chars()).map(escaped).sum::<u64>()
    }

    pub fn set_deleted(&mut self, at: Timestamp) {
        self.is_deleted = true;
        self.timestamp = at.normal();
    }

    fn counts(&self) -> (u64, u64, Option<u64>) {
        (self.object_count, self.bytes_used, self.tombstones)
    }

    /// This range after `update`, which has the same name, has arrived. Ties keep what is there.
    #[must_use]
    pub fn merged(&self, update: &Self) -> Self {
        match update.timestamp.cmp(&self.timestamp) {
            Ordering::Greater => return Self { is_reported: false, ..update.clone() },
            Ordering::Less => return self.clone(),
            Ordering::Equal => {}
        }
        let mut merged = self.clone();
        if update.meta_timestamp > self.meta_timestamp {
            merged.meta_timestamp = update.meta_timestamp;
            merged.object_count = update.object_count;
            merged.bytes_used = update.bytes_used;
            merged.tombstones = update.tombstones;
        }
        if (update.state_timestamp, update.state) > (self.state_timestamp, self.state) {
            merged.state_timestamp = update.state_timestamp;
            merged.state = update.state;
            merged.epoch = update.epoch;
        }
        // Swift takes the mark even from an update whose counts have lost, and never reports ours.
        let vouches = |range: &Self| {
            range.is_reported
                && range.counts() == merged.counts()
                && (range.state, range.epoch) == (merged.state, merged.epoch)
        };
        merged.is_reported = vouches(self) || vouches(update);
        merged
    }

    pub fn check(&self) -> Result<(), RangeError> {
        let Bounds { lower, upper } = &self.bounds;
        let times = [self.timestamp, self.meta_timestamp, self.state_timestamp];
        let why = if split(&self.name).is_none() {
            "its name must be account/container".into()
        } else if self.name.len() > MAX_NAME_BYTES {
            format!("its name is longer than {MAX_NAME_BYTES} bytes")
        } else if lower.len().max(upper.len()) > MAX_BOUND_BYTES {
            format!("a bound is longer than {MAX_BOUND_BYTES} bytes")
        } else if End::At(lower) > self.bounds.end() {
            "its lower bound is above its upper bound".into()
        } else if times.into_iter().chain(self.epoch).any(|time| time.offset() > 0) {
            "a timestamp has an offset".into()
        } else if self.object_count.max(self.bytes_used) > i64::MAX.cast_unsigned() {
            "a count is too large".into()
        } else {
            return Ok(());
        };
        Err(RangeError::Invalid { name: shortened(&self.name), why })
    }
}

pub fn check_count(ranges: usize) -> Result<(), RangeError> {
    if ranges > MAX_RANGES { Err(RangeError::TooMany) } else { Ok(()) }
}

/// A limit to the [`ShardRange::json_bytes`] of `ranges`, whose names and bounds are `text_bytes` long.
pub fn json_bytes_at_most(ranges: u64, text_bytes: u64) -> u64 {
    ranges * FIXED_JSON_BYTES + text_bytes * ESCAPE_BYTES
}

/// One range for each name, in Swift's order.
pub fn merge_ranges(ranges: impl IntoIterator<Item = ShardRange>) -> Vec<ShardRange> {
    let mut by_name = BTreeMap::<String, ShardRange>::new();
    for range in ranges {
        let known = by_name.get(&range.name).map(|known| known.merged(&range));
        by_name.insert(range.name.clone(), known.unwrap_or(range));
    }
    let mut merged: Vec<_> = by_name.into_values().collect();
    merged.sort_by(ShardRange::order);
    merged
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::shard::shard_name;

    fn at(secs: u64) -> Timestamp {
        Timestamp::from_secs(secs)
    }

    /// Versions of one range: the same time always comes with the same values.
    fn version() -> impl Strategy<Value = ShardRange> {
        (1..3u64, 3..6u64, 3..5u64, 0..8usize).prop_map(|(time, counted, changed, state)| {
            let bounds = Bounds::new("", &time.to_string());
            let mut range = ShardRange::new("a/c".into(), bounds, ShardState::Found, at(time));
            range.set_counts(counted, counted, Some(counted), at(counted));
            range.set_state(ShardState::ALL[state], Some(at(changed)));
            ShardRange { epoch: range.state.is_leaving().then_some(at(changed)), ..range }
        })
    }

    proptest! {
        #[test]
        fn replicas_converge_in_any_order(a in version(), b in version(), c in version()) {
            prop_assert_eq!(a.merged(&b), b.merged(&a));
            prop_assert_eq!(a.merged(&b).merged(&c), a.merged(&b.merged(&c)));
        }
    }

    #[test]
    fn each_part_follows_its_own_time_and_a_later_timestamp_takes_all() {
        let old = ShardRange::new("a/c".into(), Bounds::default(), ShardState::Created, at(1));
        let mut counted = old.clone();
        counted.set_counts(7, 8, None, at(3));
        let mut moved = ShardRange { bounds: Bounds::new("x", ""), ..old.clone() };
        moved.set_state(ShardState::Active, None);
        let both = counted.merged(&moved);
        assert_eq!(both, ShardRange { state: ShardState::Active, ..counted });

        let later = ShardRange { timestamp: at(2), ..old };
        assert_eq!(both.merged(&later), later);
    }

    #[test]
    fn a_range_is_reported_only_for_the_counts_that_were() {
        let new = ShardRange::new("a/c".into(), Bounds::default(), ShardState::Active, at(1));
        let reported = ShardRange { is_reported: true, ..new.clone() };
        let mut recounted = new.clone();
        recounted.set_counts(0, 0, None, at(2));
        assert!(new.merged(&reported).is_reported && reported.merged(&recounted).is_reported);
        recounted.set_counts(1, 0, None, at(2));
        assert!(
            !reported.merged(&recounted).is_reported && !recounted.merged(&reported).is_reported
        );
    }

    #[test]
    fn the_size_of_the_json_allows_for_escapes_and_the_largest_numbers() {
        let time = at(9_999_999_999);
        let most = i64::MAX.cast_unsigned();
        let mut range = ShardRange::new("a/c".into(), Bounds::default(), ShardState::Found, time);
        range.set_counts(most, most, Some(most), time);
        range.epoch = Some(time);
        let spaces = 2 * 13;
        let plain = range.json_bytes();
        assert!(serde_json::to_vec(&[&range]).unwrap().len() as u64 + spaces <= plain);
        range.bounds = Bounds::new("\0\"", "é😀");
        assert_eq!(range.json_bytes() - plain, r#"\u0000\"\u00e9\ud83d\ude00"#.len() as u64);
    }

    #[test]
    fn a_name_tells_its_parent_and_its_time() {
        let named = |parent| {
            let name = shard_name(".shards_a", "c-1", parent, at(5), 0);
            ShardRange::new(name, Bounds::default(), ShardState::Found, at(9))
        };
        let child = named("c-1");
        assert_eq!(child.name, format!(".shards_a/c-1-{}-0000000005.00000-0", Digest::of("c-1")));
        assert_eq!(child.created_at(), at(5));
        let grandchild = named(child.container());
        assert!(child.is_child_of("a/c-1") && grandchild.is_child_of(&child.name));
        assert!(!grandchild.is_child_of("a/c-1") && !child.is_child_of(&grandchild.name));
    }
}
