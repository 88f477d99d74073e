//! The objects that are being written at this moment.
//!
//! A slow upload may begin before an older version's deadline and end after it. The tombstone of
//! that deadline would beat it, so expiry waits for it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use spinetail_protocol::NameHash;

/// A count for each value of a hash's last two bytes. Objects that share one only wait for each other.
#[derive(Clone)]
pub(crate) struct Writes(Arc<[AtomicU32]>);

/// Holds expiry off one object until it is dropped.
pub struct Reprieve(Writes, NameHash);

impl Default for Writes {
    fn default() -> Self {
        Self(Arc::new([const { AtomicU32::new(0) }; 1 << 16]))
    }
}

impl Writes {
    fn count(&self, hash: NameHash) -> &AtomicU32 {
        &self.0[usize::from(u16::from_be_bytes([hash.bytes()[14], hash.bytes()[15]]))]
    }

    pub(crate) fn begin(&self, hash: NameHash) -> Reprieve {
        self.count(hash).fetch_add(1, SeqCst);
        Reprieve(self.clone(), hash)
    }

    pub(crate) fn contains(&self, hash: NameHash) -> bool {
        self.count(hash).load(SeqCst) > 0
    }
}

impl Drop for Reprieve {
    fn drop(&mut self) {
        self.0.count(self.1).fetch_sub(1, SeqCst);
    }
}
