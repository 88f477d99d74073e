//! When a piece should wait for others to share the lanes with.
//!
//! A pass of the widest kernel takes as long with one lane in use as with all. So each piece that
//! joins saves a pass, and is worth waiting for as long as a pass takes.

use std::time::{Duration, Instant};

/// Roughly what a vector kernel takes for one byte of each lane.
const NANOS_PER_BYTE: u64 = 3;
/// However many pieces keep arriving, the lanes stand still no longer than this.
const MAX_WAIT: Duration = Duration::from_millis(2);
/// Once pieces have not met in the queue for this long, an upload counts as alone.
const ALONE_AFTER: Duration = Duration::from_millis(20);

#[derive(Default)]
pub(super) struct Batching {
    last_arrival: Option<Instant>,
    /// When a piece last found another in the queue. A stream has only one there at a time.
    last_meeting: Option<Instant>,
}

impl Batching {
    /// A piece joins `queued` others.
    pub(super) fn note_arrival(&mut self, queued: usize, now: Instant) {
        self.last_arrival = Some(now);
        if queued > 0 {
            self.last_meeting = Some(now);
        }
    }

    /// Whether lanes that have stood still `since`, with `piece_bytes` to hash next, should wait on.
    pub(super) fn is_worth_waiting(
        &self,
        piece_bytes: usize,
        since: Instant,
        now: Instant,
    ) -> bool {
        let is_within = |span, event: Option<Instant>| event.is_some_and(|at| now - at < span);
        let pass = Duration::from_nanos(piece_bytes as u64 * NANOS_PER_BYTE);
        is_within(ALONE_AFTER, self.last_meeting)
            && is_within(pass, self.last_arrival)
            && now - since < MAX_WAIT
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PIECE_BYTES: usize = 64 << 10;

    #[test]
    fn a_lone_upload_never_waits() {
        let start = Instant::now();
        let mut batching = Batching::default();
        batching.note_arrival(0, start);
        assert!(!batching.is_worth_waiting(PIECE_BYTES, start, start));

        batching.note_arrival(1, start);
        let later = start + ALONE_AFTER;
        batching.note_arrival(0, later);
        assert!(!batching.is_worth_waiting(PIECE_BYTES, later, later));
    }

    #[test]
    fn the_wait_lasts_while_pieces_keep_arriving_and_has_a_limit() {
        let start = Instant::now();
        let at = |micros| start + Duration::from_micros(micros);
        let mut batching = Batching::default();
        batching.note_arrival(1, start);
        assert!(batching.is_worth_waiting(PIECE_BYTES, start, at(100)));
        assert!(!batching.is_worth_waiting(4096, start, at(100)));
        assert!(!batching.is_worth_waiting(PIECE_BYTES, start, at(300)));

        batching.note_arrival(2, at(1900));
        assert!(batching.is_worth_waiting(PIECE_BYTES, start, at(1950)));
        assert!(!batching.is_worth_waiting(PIECE_BYTES, start, start + MAX_WAIT));
    }
}
