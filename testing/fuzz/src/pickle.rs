//! Pickles, and all that Swift keeps in them.

use spinetail_protocol::pickle::{self, Value};

pub(crate) fn check(input: &[u8]) {
    let Ok(value) = pickle::decode(input) else { return };
    assert!(weight(&value, 16) <= 64 * input.len());
    // Encodings are compared, since NaN equals nothing.
    let encoded = pickle::encode(&value);
    assert_eq!(pickle::decode(&encoded).map(|again| pickle::encode(&again)), Ok(encoded));

    spinetail_store::fuzzing::pickles(input, &value);
    spinetail_repair::fuzzing::suffix_hashes(input);
    spinetail_migrate::fuzzing::pending_entry(input);
}

/// The memory that `value` takes. It may nest `depth` deep.
fn weight(value: &Value, depth: usize) -> usize {
    assert!(depth > 0, "it nests too deeply");
    let inner = |value| weight(value, depth - 1);
    let held = match value {
        Value::List(items) => items.iter().map(inner).sum(),
        Value::Dict(entries) => entries.iter().map(|(key, value)| inner(key) + inner(value)).sum(),
        leaf => leaf.as_bytes().map_or(0, <[u8]>::len),
    };
    size_of::<Value>() + held
}
