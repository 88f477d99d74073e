//! What the fuzz targets check of the JSON. Each check panics if it fails.

use std::path::Path;

use spinetail_protocol::constraints::Tier;
use spinetail_protocol::shard::{ShardRange, parse_ranges};

use super::{
    ReplicateCall, State, items_json, parse_items, parse_sync_reply, parse_update, ranges_reply,
    to_json,
};
use crate::{FeedEntry, FeedRow, ReplicaState};

pub const TIERS: [Tier; 2] = [Tier::Account, Tier::Container];

/// Reads `input` as the body of a REPLICATE or an UPDATE, and as the reply to `sync`.
pub fn json(input: &[u8]) {
    for tier in TIERS {
        match ReplicateCall::parse(tier, input) {
            Ok(ReplicateCall::Sync { state, .. }) => state_travels(&state),
            Ok(ReplicateCall::MergeItems { page, .. }) => {
                page.into_iter().for_each(|entry| row_travels(tier, entry));
            }
            Ok(ReplicateCall::AdoptDatabase { file_name, .. }) => {
                assert_eq!(Path::new(&file_name).file_name(), Some(file_name.as_ref()));
            }
            Ok(ReplicateCall::MergeShardRanges { ranges, .. }) => ranges_travel(&ranges),
            _ => {}
        }
    }
    for (policy, name, row) in parse_update(input).unwrap_or_default() {
        let row = FeedRow::Object(policy, row);
        row_travels(Tier::Container, FeedEntry { sequence: 0, name, row });
    }
    parse_ranges(input).into_iter().for_each(|ranges| ranges_travel(&ranges));
    if let Ok(reply) = parse_sync_reply(input) {
        state_travels(&reply.state);
    }
}

fn state_travels(state: &ReplicaState) {
    let arrived = State::new(String::new(), state).parse().expect("we wrote it");
    // These go in our extension.
    let expected = ReplicaState {
        instance: arrived.instance,
        is_marked_deleted: false,
        details_hash: None,
        shard_ranges_hash: None,
        awaits_rows: false,
        ..state.clone()
    };
    assert_eq!(arrived, expected);
}

fn ranges_travel(ranges: &[ShardRange]) {
    assert_eq!(parse_ranges(ranges_reply(ranges).as_bytes()).as_deref(), Ok(ranges));
}

/// Replicas would never agree if a row changed on its way from one to the next.
pub fn row_travels(tier: Tier, mut entry: FeedEntry) {
    if let FeedRow::Object(_, row) = &mut entry.row {
        // Swift's spelling has no room for the offsets of later times.
        row.content_type_at = row.content_type_at.normal();
        row.meta_at = row.meta_at.normal();
        row.data_at = row.data_at.normal();
    }
    let items = serde_json::from_str(&to_json(&items_json(vec![entry.clone()])));
    assert_eq!(parse_items(tier, items.expect("we wrote it")).ok(), Some(vec![entry]));
}
