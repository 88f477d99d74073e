//! The ends of a range of keys.

use std::ops::Bound;

/// A key and its value.
pub type Pair<'t> = (&'t [u8], &'t [u8]);
pub type Bounds<'k> = (Bound<&'k [u8]>, Bound<&'k [u8]>);

/// Above any key that LMDB takes.
static LAST_KEY: [u8; 16 << 10] = [0xff; _];

pub(crate) fn key_of(bound: Bound<&[u8]>) -> Option<&[u8]> {
    match bound {
        Bound::Included(key) | Bound::Excluded(key) => Some(key),
        Bound::Unbounded => None,
    }
}

/// The key at or beside which a range begins.
pub(crate) fn start_key((low, high): Bounds<'_>, is_reverse: bool) -> &[u8] {
    if is_reverse { key_of(high).unwrap_or(&LAST_KEY) } else { key_of(low).unwrap_or_default() }
}
