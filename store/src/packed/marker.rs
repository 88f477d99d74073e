//! When the log writes the sync marker that follows its last batch.
//!
//! The next batch brings a marker along, so a separate write is needed only if none comes. After a
//! large batch more is likely to come at once, and a write of its own would only hold that up.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::volume_store::VolumeStore;

const BUSY_BATCH_REQUESTS: usize = 8;
const BUSY_DELAY: Duration = Duration::from_millis(20);

pub(super) struct MarkerWriter {
    store: Arc<VolumeStore>,
    was_busy: AtomicBool,
    is_scheduled: AtomicBool,
}

impl MarkerWriter {
    pub(super) fn new(store: Arc<VolumeStore>) -> Arc<Self> {
        Arc::new(Self { store, was_busy: false.into(), is_scheduled: false.into() })
    }

    pub(super) fn note_batch(&self, requests: usize) {
        self.was_busy.store(requests >= BUSY_BATCH_REQUESTS, SeqCst);
    }

    /// For when no request is waiting. This blocks.
    pub(super) fn on_idle(self: &Arc<Self>) {
        if self.is_scheduled.load(SeqCst) {
            return;
        } else if !self.was_busy.load(SeqCst) {
            return self.write();
        }
        self.is_scheduled.store(true, SeqCst);
        let writer = self.clone();
        self.store.device_io.workers.start(move || {
            std::thread::sleep(BUSY_DELAY);
            // First, so that no batch can end unmarked after the write.
            writer.is_scheduled.store(false, SeqCst);
            writer.write();
        });
    }

    fn write(&self) {
        let device_io = &self.store.device_io;
        if let (Some(active), Ok(())) = (self.store.log.lock().active(), device_io.check_health()) {
            // A failure is the device's, and the next request reports it.
            let _ = active.mark_synced(device_io);
        }
    }
}
