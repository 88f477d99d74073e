//! What the fuzz targets check of this crate's private parsers. Each check panics if it fails.

use std::path::Path;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use spinetail_index::{FeedEntry, FeedRow, ReplicaState};
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::{pickle, ssync};
use spinetail_runtime::net::Connection;

use crate::databases::parse_pending;
use crate::listings::{State, items_json, parse_items, parse_sync_reply, to_json};
use crate::objects::{parse_hashes, read_section};
use crate::{DatabaseError, Ledger, ReplicateCall, parse_update};

const TIERS: [Tier; 2] = [Tier::Account, Tier::Container];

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
            _ => {}
        }
    }
    for (policy, name, row) in parse_update(input).unwrap_or_default() {
        let row = FeedRow::Object(policy, row);
        row_travels(Tier::Container, FeedEntry { sequence: 0, name, row });
    }
    if let Ok((state, ..)) = parse_sync_reply(input) {
        state_travels(&state);
    }
}

fn state_travels(state: &ReplicaState) {
    let ReplicaState { instance, is_marked_deleted, details_hash, .. } = *state;
    let arrived = State::new(String::new(), state).parse().expect("we wrote it");
    // These three go in our extension.
    assert_eq!(&ReplicaState { instance, is_marked_deleted, details_hash, ..arrived }, state);
}

/// Replicas would never agree if a row changed on its way from one to the next.
fn row_travels(tier: Tier, mut entry: FeedEntry) {
    if let FeedRow::Object(_, row) = &mut entry.row {
        // Swift's spelling has no room for the offsets of later times.
        row.content_type_at = row.content_type_at.normal();
        row.meta_at = row.meta_at.normal();
        row.data_at = row.data_at.normal();
    }
    let items = serde_json::from_str(&to_json(&items_json(vec![entry.clone()])));
    assert_eq!(parse_items(tier, items.expect("we wrote it")).ok(), Some(vec![entry]));
}

/// Reads a pickle as a peer's suffix hashes, and as an entry of a `.pending` file.
pub fn pickles(input: &[u8]) {
    if let Some(hashes) = parse_hashes(input) {
        let scheme = spinetail_store::Scheme::Coded { fragments: u8::MAX };
        assert_eq!(parse_hashes(&pickle::encode(&hashes.to_pickle(scheme))), Some(hashes));
    }
    let entry = BASE64_STANDARD.encode(input);
    for tier in TIERS {
        parse_pending(tier, entry.as_bytes()).into_iter().for_each(|row| row_travels(tier, row));
    }
}

/// No damage to the import ledger is an error.
pub fn ledger(input: &[u8]) {
    let ledger = Ledger::parse(&String::from_utf8_lossy(input), Path::new(""));
    assert!(matches!(ledger, Ok(_) | Err(DatabaseError::TooNew(..))));
}

/// What an ssync sender makes of a receiver's answer to four offers.
pub async fn ssync_reply(connection: &mut Connection) -> Result<Vec<Vec<u8>>, String> {
    let exchange = async {
        let wants = read_section(connection, ssync::CHECK_START, ssync::CHECK_END, 4).await?;
        assert!(wants.len() <= 4);
        read_section(connection, ssync::UPDATES_START, ssync::UPDATES_END, 0).await.map(|_| wants)
    };
    exchange.await.map_err(|fault| fault.to_string())
}
