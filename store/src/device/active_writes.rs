//! Sets of objects that are being written at this moment.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use spinetail_protocol::NameHash;

/// A set of objects that are being written.
///
/// It has a counter for each value of a hash's last two bytes. If two objects share a counter, each
/// seems to be written while the other is, which only causes a wait.
#[derive(Clone)]
pub struct ActiveWrites(Arc<[Arc<Stripe>]>);

/// The counters of the hashes that share their last byte but one. A write holds only its stripe, so
/// there is no reference count that all writes change.
struct Stripe([AtomicU32; 256]);

/// Keeps one object in a set until it is dropped.
pub(crate) struct ActiveWrite(Arc<Stripe>, NameHash);

/// Keeps expiry away from one object until it is dropped.
///
/// A slow upload may begin before an older version's deadline and end after it. The tombstone of
/// that deadline would be newer than the upload, so expiry waits for the upload.
pub struct WriteGuard {
    pub(crate) _write: ActiveWrite,
}

impl Stripe {
    fn count(&self, hash: NameHash) -> &AtomicU32 {
        &self.0[usize::from(hash.bytes()[15])]
    }
}

impl Default for ActiveWrites {
    fn default() -> Self {
        Self((0..=u8::MAX).map(|_| Arc::new(Stripe([const { AtomicU32::new(0) }; _]))).collect())
    }
}

impl ActiveWrites {
    fn stripe(&self, hash: NameHash) -> &Arc<Stripe> {
        &self.0[usize::from(hash.bytes()[14])]
    }

    pub(crate) fn begin(&self, hash: NameHash) -> ActiveWrite {
        let stripe = self.stripe(hash);
        stripe.count(hash).fetch_add(1, SeqCst);
        ActiveWrite(stripe.clone(), hash)
    }

    pub(crate) fn contains(&self, hash: NameHash) -> bool {
        self.stripe(hash).count(hash).load(SeqCst) > 0
    }
}

impl Drop for ActiveWrite {
    fn drop(&mut self) {
        self.0.count(self.1).fetch_sub(1, SeqCst);
    }
}
