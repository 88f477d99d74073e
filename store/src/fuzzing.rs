//! What the fuzz targets check of this crate's private parsers. Each check panics if it fails.

use spinetail_protocol::pickle::Value;

use crate::pending::PendingUpdate;
use crate::{fs, packed};

/// Reads `pickle`, which holds `value`, as an object's metadata, `hashes.pkl` and an async pending.
pub fn pickles(pickle: &[u8], value: &Value) {
    fs::fuzzing::metadata(pickle);
    fs::fuzzing::hashes(value);
    if let Some(update) = PendingUpdate::from_pickle(value) {
        assert_eq!(update.target().object(), update.name.object());
        assert_eq!(PendingUpdate::from_pickle(&update.to_pickle()), Some(update));
    }
}

/// Reads `input` as a volume, as each kind of record, and as a file's span sums.
pub fn volume(input: &[u8]) {
    packed::fuzzing::volume(input);
    packed::fuzzing::records(input);
    fs::fuzzing::span_sums(input);
}
