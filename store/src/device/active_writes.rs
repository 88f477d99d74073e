//! Sets of objects that are being written at this moment.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use spinetail_protocol::NameHash;

/// A set of objects that are being written.
///
/// It has a counter for each value of a hash's last two bytes. If two objects share a counter, each
/// seems to be written while the other is, which only causes a wait.
#[derive(Clone)]
pub struct ActiveWrites(Arc<[AtomicU32]>);

/// Keeps one object in a set until it is dropped.
pub(crate) struct ActiveWrite(ActiveWrites, NameHash);

/// Keeps expiry away from one object until it is dropped.
///
/// A slow upload may begin before an older version's deadline and end after it. The tombstone of
/// that deadline would be newer than the upload, so expiry waits for the upload.
pub struct WriteGuard {
    pub(crate) _write: ActiveWrite,
}

impl Default for ActiveWrites {
    fn default() -> Self {
        Self((0..=u16::MAX).map(|_| AtomicU32::new(0)).collect())
    }
}

impl ActiveWrites {
    fn count(&self, hash: NameHash) -> &AtomicU32 {
        &self.0[usize::from(u16::from_be_bytes([hash.bytes()[14], hash.bytes()[15]]))]
    }

    pub(crate) fn begin(&self, hash: NameHash) -> ActiveWrite {
        self.count(hash).fetch_add(1, SeqCst);
        ActiveWrite(self.clone(), hash)
    }

    pub(crate) fn contains(&self, hash: NameHash) -> bool {
        self.count(hash).load(SeqCst) > 0
    }
}

impl Drop for ActiveWrite {
    fn drop(&mut self) {
        self.0.count(self.1).fetch_sub(1, SeqCst);
    }
}
