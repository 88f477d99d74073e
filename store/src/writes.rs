//! Sets of objects that are being written at this moment.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use spinetail_protocol::NameHash;

/// A count for each value of a hash's last two bytes. Objects that share one only wait for each other.
#[derive(Clone)]
pub(crate) struct Writes(Arc<[AtomicU32]>);

/// Keeps one object in a set until it is dropped.
pub(crate) struct Write(Writes, NameHash);

/// Holds expiry off one object until it is dropped.
///
/// A slow upload may begin before an older version's deadline and end after it. The tombstone of
/// that deadline would beat it, so expiry waits for it.
pub struct WriteGuard {
    pub(crate) _write: Write,
}

impl Default for Writes {
    fn default() -> Self {
        Self((0..=u16::MAX).map(|_| AtomicU32::new(0)).collect())
    }
}

impl Writes {
    fn count(&self, hash: NameHash) -> &AtomicU32 {
        &self.0[usize::from(u16::from_be_bytes([hash.bytes()[14], hash.bytes()[15]]))]
    }

    pub(crate) fn begin(&self, hash: NameHash) -> Write {
        self.count(hash).fetch_add(1, SeqCst);
        Write(self.clone(), hash)
    }

    pub(crate) fn contains(&self, hash: NameHash) -> bool {
        self.count(hash).load(SeqCst) > 0
    }
}

impl Drop for Write {
    fn drop(&mut self) {
        self.0.count(self.1).fetch_sub(1, SeqCst);
    }
}
