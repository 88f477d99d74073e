//! The objects with a deadline that are being overwritten or changed at this moment.
//!
//! A slow upload may begin before the old version's deadline and end after it. The tombstone of
//! that deadline would beat it, so expiry waits for it.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use spinetail_protocol::NameHash;

#[derive(Clone, Default)]
pub(crate) struct Writes(Arc<Mutex<HashMap<NameHash, usize>>>);

/// Holds expiry off one object until it is dropped.
pub struct Reprieve(Writes, NameHash);

impl Writes {
    pub(crate) fn begin(&self, hash: NameHash) -> Reprieve {
        *self.0.lock().entry(hash).or_default() += 1;
        Reprieve(self.clone(), hash)
    }

    pub(crate) fn contains(&self, hash: NameHash) -> bool {
        self.0.lock().contains_key(&hash)
    }
}

impl Drop for Reprieve {
    fn drop(&mut self) {
        let mut writes = self.0.0.lock();
        if let Some(count @ 2..) = writes.remove(&self.1) {
            writes.insert(self.1, count - 1);
        }
    }
}
