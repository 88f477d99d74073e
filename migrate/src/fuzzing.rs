//! What the fuzz targets check of this crate's private parsers. Each check panics if it fails.

use std::path::Path;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use spinetail_index::fuzzing::{TIERS, row_travels};

use crate::error::DatabaseError;
use crate::ledger::Ledger;
use crate::pending;

/// Reads a pickle as an entry of a `.pending` file.
pub fn pending_entry(input: &[u8]) {
    let entry = BASE64_STANDARD.encode(input);
    for tier in TIERS {
        pending::parse(tier, entry.as_bytes()).into_iter().for_each(|row| row_travels(tier, row));
    }
}

/// No damage to the import ledger is an error.
pub fn ledger(input: &[u8]) {
    let ledger = Ledger::parse(&String::from_utf8_lossy(input), Path::new(""));
    assert!(matches!(ledger, Ok(_) | Err(DatabaseError::TooNew(..))));
}
