//! What an index's writer takes from the node's memory budget between two checkpoints.

use spinetail_runtime::memory::{self, Kind, Reservation};

/// A writer may have this much however short memory is, or it would do nothing but checkpoints.
const GRANTED_BYTES: usize = 2 << 20;
/// Each change to the reservation writes a counter that all threads share.
const STEP_BYTES: usize = 256 << 10;

pub(super) struct WriterMemory {
    reservation: Reservation,
    /// LMDB keeps the pages of its largest transaction for the next, until the file is closed.
    page_bytes: usize,
}

impl WriterMemory {
    pub(super) fn new() -> Self {
        Self { reservation: Reservation::new(Kind::Deferred), page_bytes: 0 }
    }

    /// Counts the overlay, and the pages that a checkpoint would hold. False if there was no
    /// room for them, so that it is time for the checkpoint.
    pub(super) fn count(&mut self, overlay_bytes: usize, page_bytes: usize) -> bool {
        let is_small = overlay_bytes + page_bytes <= GRANTED_BYTES;
        // Stopping only once the pages are outgrown would add a batch to them with each checkpoint.
        let will_grow = page_bytes > self.page_bytes / 4 * 3;
        self.page_bytes = self.page_bytes.max(page_bytes);
        let bytes = (overlay_bytes + self.page_bytes) / STEP_BYTES * STEP_BYTES;
        let has_room = self.reservation.try_resize(bytes)
            && (!will_grow || memory::has_room(Kind::Deferred, STEP_BYTES));
        self.reservation.resize(bytes);
        has_room || is_small
    }
}
