//! Copies of the payloads that were written last. A direct write leaves nothing in the page cache,
//! and an object is often read right after its upload.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use bytes::Bytes;
use foldhash::fast::FixedState;
use parking_lot::Mutex;
use spinetail_runtime::clock;
use spinetail_runtime::memory::{Kind, Reservation};

use super::change::Location;
use super::payload::{Payload, payload_bytes};

const MAX_BYTES: usize = 32 << 20;
/// Content of 256 KiB, with its metadata and sums.
const MAX_PAYLOAD_BYTES: usize = 272 << 10;
const ENTRY_OVERHEAD_BYTES: usize = 192;
const RESERVATION_STEP_BYTES: usize = 256 << 10;
/// No copy is pushed out sooner. Uploads that come faster are not copied, so a log spends at most
/// [`MAX_BYTES`] of copying in this time.
const MIN_AGE: Duration = Duration::from_secs(1);
const MAX_AGE: Duration = Duration::from_secs(30);

pub(super) struct RecentWrites {
    /// The map frees what is removed from it only later, so it does not own the copies.
    by_location: papaya::HashMap<Location, Weak<Bytes>, FixedState>,
    /// Cores never take this.
    queue: Mutex<Queue>,
}

struct Queue {
    /// Oldest first.
    copies: VecDeque<PayloadCopy>,
    bytes: usize,
    reservation: Reservation,
}

struct PayloadCopy {
    location: Location,
    written_at: Instant,
    bytes: Arc<Bytes>,
}

impl Queue {
    fn reserve(&mut self, more: usize) -> bool {
        let bytes = self.bytes + more;
        bytes <= MAX_BYTES
            && self.reservation.try_resize(bytes.next_multiple_of(RESERVATION_STEP_BYTES))
    }
}

impl RecentWrites {
    pub(super) fn new() -> Self {
        let reservation = Reservation::new(Kind::Cache);
        let queue = Mutex::new(Queue { copies: VecDeque::new(), bytes: 0, reservation });
        Self { by_location: papaya::HashMap::default(), queue }
    }

    pub(super) fn get(&self, location: Location) -> Option<Bytes> {
        self.by_location.pin().get(&location)?.upgrade().map(|copy| Bytes::clone(&copy))
    }

    pub(super) fn insert<'a>(&self, payloads: impl Iterator<Item = (Location, &'a Payload)>) {
        let written_at = clock::instant();
        let queue = &mut *self.queue.lock();
        for (location, payload) in payloads {
            let length = payload_bytes(payload) as usize;
            let charged = length + ENTRY_OVERHEAD_BYTES;
            if length <= MAX_PAYLOAD_BYTES && self.make_room(queue, charged, written_at) {
                let bytes = Arc::new(Bytes::from(payload.concat()));
                self.by_location.pin().insert(location, Arc::downgrade(&bytes));
                queue.copies.push_back(PayloadCopy { location, written_at, bytes });
                queue.bytes += charged;
            }
        }
    }

    /// Gives back the memory of a log that has gone quiet.
    pub(super) fn remove_old(&self) {
        let now = clock::instant();
        let queue = &mut *self.queue.lock();
        while self.remove_oldest(queue, now, MAX_AGE) {}
        queue.reservation.resize(queue.bytes);
    }

    fn make_room(&self, queue: &mut Queue, bytes: usize, now: Instant) -> bool {
        while !queue.reserve(bytes) {
            if !self.remove_oldest(queue, now, MIN_AGE) {
                return false;
            }
        }
        true
    }

    /// Returns false if no copy has `min_age`.
    fn remove_oldest(&self, queue: &mut Queue, now: Instant, min_age: Duration) -> bool {
        let is_old = |copy: &PayloadCopy| now.saturating_duration_since(copy.written_at) >= min_age;
        let Some(oldest) = queue.copies.front().filter(|oldest| is_old(oldest)) else {
            return false;
        };
        self.by_location.pin().remove(&oldest.location);
        queue.bytes -= oldest.bytes.len() + ENTRY_OVERHEAD_BYTES;
        queue.copies.pop_front();
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn copies_are_bounded_and_only_old_ones_make_room() {
        let recent = RecentWrites::new();
        let payload = Payload::from_iter([Bytes::from(vec![7; 256 << 10])]);
        let location = |offset| Location { volume: 1, offset };
        recent.insert((0..200).map(|offset| (location(offset), &payload)));
        let is_kept = |offset| recent.get(location(offset)).is_some();
        assert_eq!((0..200).position(|offset| !is_kept(offset)), Some(127));

        let queue = &mut *recent.queue.lock();
        assert!(recent.make_room(queue, 512 << 10, queue.copies[0].written_at + MIN_AGE));
        assert_eq!([0, 1, 2].map(is_kept), [false, false, true]);
    }
}
