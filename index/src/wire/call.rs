//! The body of a REPLICATE: `[operation, arguments...]`.
//!
//! What we add goes in one more argument at the end, where Swift does not look.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use spinetail_protocol::Timestamp;
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::shard;

use super::item::parse_items;
use super::state::{OWN_ID_PREFIX, State, sequence, to_json};
use super::{WireError, items_json};
use crate::{FeedEntry, NewListing, Replica, ReplicaState, Source, SyncPoint};

const VERSION: u32 = 1;
const SYNC_ARGUMENTS: usize = 10;
const MAX_ID_BYTES: usize = 512;

/// What a peer asks of a container or an account.
#[derive(Debug)]
pub enum ReplicateCall {
    /// Our peers say how to create the listing, should it be missing.
    Sync {
        id: String,
        state: Box<ReplicaState>,
        new: Option<NewListing>,
    },
    MergeItems {
        source: Option<Source>,
        page: Vec<FeedEntry>,
    },
    MergeSyncs {
        source: Option<Source>,
        points: Vec<SyncPoint>,
    },
    GetShardRanges,
    MergeShardRanges {
        ranges: Vec<shard::ShardRange>,
        /// The sender's, if it is ours.
        instance: Option<Timestamp>,
    },
    /// The sender has a whole copy of the rows, and has sent all of them.
    ConfirmRows,
    /// The next rows in the feed of the replica `id`.
    GetFeed {
        id: u128,
        after: u64,
    },
    /// `complete_rsync` or `rsync_then_merge`.
    AdoptDatabase {
        /// In the device's `tmp/`.
        file_name: String,
        /// From the name that the file had, which is `HASH_EPOCH.db` once sharding has begun.
        epoch: Option<Timestamp>,
    },
    /// The device's containers after the one that the path names, or from the first.
    ListContainers {
        from_start: bool,
    },
    GetUndated {
        after: u64,
    },
}

#[derive(Deserialize, Serialize)]
pub struct Extension<T> {
    spinetail: u32,
    #[serde(flatten)]
    fields: T,
}

#[derive(Deserialize, Serialize)]
struct SyncExtension {
    account: String,
    container: String,
    details_hash: Option<u64>,
    marked_deleted: bool,
    #[serde(default)]
    instance: Timestamp,
    #[serde(default)]
    shard_ranges_hash: Option<u64>,
    #[serde(default)]
    awaits_rows: bool,
}

#[derive(Deserialize, Serialize)]
struct RangesExtension {
    instance: Timestamp,
}

/// A [`Source`].
#[derive(Deserialize, Serialize)]
struct FeedExtension {
    id: String,
    after: u64,
}

#[derive(Deserialize, Serialize)]
struct Point {
    remote_id: String,
    sync_point: i64,
}

struct Arguments(std::vec::IntoIter<Value>);

impl Arguments {
    /// One that is missing reads as null.
    fn next<T: DeserializeOwned>(&mut self) -> Result<T, WireError> {
        Ok(serde_json::from_value(self.0.next().unwrap_or_default())?)
    }

    fn extension<T: DeserializeOwned>(&mut self) -> Result<Option<T>, WireError> {
        match self.next::<Option<Extension<Value>>>()? {
            None => Ok(None),
            Some(Extension { spinetail: ..=VERSION, fields }) => {
                Ok(Some(serde_json::from_value(fields)?))
            }
            Some(newer) => Err(WireError::TooNew(newer.spinetail)),
        }
    }

    /// Of an extension that has only the one.
    fn field<T: DeserializeOwned>(&mut self, name: &str) -> Result<T, WireError> {
        let fields = self.extension::<Value>()?.unwrap_or_default();
        Ok(serde_json::from_value(fields[name].clone())?)
    }

    fn adopt_database(&mut self) -> Result<ReplicateCall, WireError> {
        let file_name: String = self.next()?;
        let own_name: Option<String> = self.next()?;
        if matches!(&*file_name, "" | "." | "..") || file_name.contains(['/', '\0']) {
            return Err(WireError::Invalid("that is not the name of a file"));
        }
        let epoch = own_name.as_deref().and_then(|name| name.split_once('_'));
        let epoch = epoch.map(|(_, rest)| rest.trim_end_matches(".db").parse()).transpose()?;
        Ok(ReplicateCall::AdoptDatabase { file_name, epoch })
    }

    fn merge_shard_ranges(&mut self) -> Result<ReplicateCall, WireError> {
        let ranges = self.next()?;
        let _sender: Value = self.next()?;
        let instance = self.extension::<RangesExtension>()?.map(|it| it.instance);
        Ok(ReplicateCall::MergeShardRanges { ranges, instance })
    }

    fn get_feed(&mut self) -> Result<ReplicateCall, WireError> {
        let source = self.source()?.ok_or(WireError::Invalid("it names no feed"))?;
        let id = u128::from_str_radix(&source.id, 16);
        let id = id.map_err(|_| WireError::Invalid("the replica's id is not hexadecimal"))?;
        Ok(ReplicateCall::GetFeed { id, after: source.after })
    }

    fn source(&mut self) -> Result<Option<Source>, WireError> {
        let extension = self.extension::<FeedExtension>()?;
        extension.map(|it| Ok(Source { id: checked_id(it.id)?, after: it.after })).transpose()
    }

    fn sync(&mut self) -> Result<ReplicateCall, WireError> {
        let wire: State = serde_json::from_value(self.0.by_ref().take(SYNC_ARGUMENTS).collect())?;
        let mut state = wire.parse()?;
        let mut new = None;
        if let Some(ours) = self.extension::<SyncExtension>()? {
            state.details_hash = ours.details_hash;
            state.is_marked_deleted = ours.marked_deleted;
            state.instance = ours.instance;
            state.shard_ranges_hash = ours.shard_ranges_hash;
            state.awaits_rows = ours.awaits_rows;
            new = Some(NewListing {
                account: ours.account,
                container: ours.container,
                put_at: state.put_at,
                policy: state.policy.unwrap_or_default(),
            });
        }
        Ok(ReplicateCall::Sync { id: checked_id(wire.id)?, state: state.into(), new })
    }

    fn merge_items(&mut self, tier: Tier) -> Result<ReplicateCall, WireError> {
        let page = parse_items(tier, self.next()?)?;
        let id = self.next::<Option<String>>()?.map(checked_id).transpose()?;
        let source = self.source()?.or(id.map(|id| Source { id, after: 0 }));
        Ok(ReplicateCall::MergeItems { source, page })
    }

    fn merge_syncs(&mut self) -> Result<ReplicateCall, WireError> {
        let mut points: Vec<Point> = self.next()?;
        let source = self.source()?;
        // A stock peer has dropped the deadlines from the rows that it got from one of ours.
        points.retain(|point| source.is_some() || !point.remote_id.starts_with(OWN_ID_PREFIX));
        let parse = |it: Point| {
            Ok(SyncPoint { id: checked_id(it.remote_id)?, sequence: sequence(it.sync_point) })
        };
        let points = points.into_iter().map(parse).collect::<Result<_, WireError>>()?;
        Ok(ReplicateCall::MergeSyncs { source, points })
    }
}

fn checked_id(id: String) -> Result<String, WireError> {
    if id.len() > MAX_ID_BYTES {
        Err(WireError::Invalid("a replica's id is too long"))
    } else {
        Ok(id)
    }
}

impl ReplicateCall {
    pub fn parse(tier: Tier, body: &[u8]) -> Result<Self, WireError> {
        let mut arguments = Arguments(serde_json::from_slice::<Vec<Value>>(body)?.into_iter());
        match arguments.next::<String>()?.as_str() {
            "sync" => arguments.sync(),
            "merge_items" => arguments.merge_items(tier),
            "merge_syncs" => arguments.merge_syncs(),
            "get_shard_ranges" if tier == Tier::Container => Ok(Self::GetShardRanges),
            "merge_shard_ranges" if tier == Tier::Container => arguments.merge_shard_ranges(),
            "confirm_rows" if tier == Tier::Container => {
                arguments.extension::<Value>().map(|_| Self::ConfirmRows)
            }
            "get_feed" if tier == Tier::Container => arguments.get_feed(),
            "complete_rsync" | "rsync_then_merge" => arguments.adopt_database(),
            "list_containers" if tier == Tier::Container => {
                Ok(Self::ListContainers { from_start: arguments.field("from_start")? })
            }
            "get_undated" if tier == Tier::Container => {
                Ok(Self::GetUndated { after: arguments.field("after")? })
            }
            _ => Err(WireError::Invalid("there is no such operation")),
        }
    }
}

pub fn extension<T>(fields: T) -> Extension<T> {
    Extension { spinetail: VERSION, fields }
}

fn feed_extension(source: &Source) -> Extension<FeedExtension> {
    extension(FeedExtension { id: source.id.clone(), after: source.after })
}

pub fn sync(id: &str, replica: &Replica) -> String {
    let it = State::new(id.into(), &replica.state);
    let ours = extension(SyncExtension {
        account: replica.account.clone(),
        container: replica.container.clone(),
        details_hash: replica.state.details_hash,
        marked_deleted: replica.state.is_marked_deleted,
        instance: replica.state.instance,
        shard_ranges_hash: replica.state.shard_ranges_hash,
        awaits_rows: replica.state.awaits_rows,
    });
    to_json(&(
        "sync",
        it.max_row,
        it.hash,
        it.id,
        it.created_at,
        it.put_timestamp,
        it.delete_timestamp,
        it.metadata,
        it.status_changed_at,
        it.count,
        it.storage_policy_index,
        ours,
    ))
}

pub fn merge_items(source: &Source, page: Vec<FeedEntry>) -> String {
    to_json(&("merge_items", items_json(page), &source.id, feed_extension(source)))
}

pub fn merge_syncs(source: &Source, points: impl Iterator<Item = SyncPoint>) -> String {
    let points = points.map(|it| Point { remote_id: it.id, sync_point: it.sequence.cast_signed() });
    to_json(&("merge_syncs", points.collect::<Vec<_>>(), feed_extension(source)))
}

pub fn get_shard_ranges() -> String {
    to_json(&["get_shard_ranges"])
}

pub fn merge_shard_ranges(id: &str, instance: Timestamp, ranges: &[shard::ShardRange]) -> String {
    to_json(&("merge_shard_ranges", ranges, id, extension(RangesExtension { instance })))
}

pub fn confirm_rows() -> String {
    to_json(&("confirm_rows", extension(serde_json::Map::new())))
}

pub fn get_feed(id: u128, after: u64) -> String {
    to_json(&("get_feed", extension(FeedExtension { id: format!("{id:x}"), after })))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(body: &str) -> Result<ReplicateCall, WireError> {
        ReplicateCall::parse(Tier::Container, body.as_bytes())
    }

    #[test]
    fn a_stock_sync_may_be_short_and_creates_nothing() {
        let call = parse(r#"["sync", -1, "00ff", "id", "1", "2", "0", ""]"#);
        let Ok(ReplicateCall::Sync { state, new: None, .. }) = call else { panic!("{call:?}") };
        assert_eq!((state.last_sequence, state.rows_hash, state.policy), (0, 255, None));
    }

    #[test]
    fn only_our_peers_vouch_for_our_replicas() {
        let points = r#"[{"remote_id": "spinetail-1", "sync_point": 5}, {"remote_id": "s", "sync_point": 6}]"#;
        for (ours, expected) in [("", 1), (r#", {"spinetail": 1, "id": "x", "after": 0}"#, 2)] {
            let call = parse(&format!(r#"["merge_syncs", {points}{ours}]"#));
            let Ok(ReplicateCall::MergeSyncs { points, .. }) = call else { panic!("{call:?}") };
            assert_eq!(points.len(), expected);
        }
    }

    #[test]
    fn a_newer_extension_is_refused_by_its_version() {
        assert!(matches!(
            parse(r#"["merge_syncs", [], {"spinetail": 2}]"#),
            Err(WireError::TooNew(2))
        ));
    }
}
