//! A device's free space, measured now and then on its worker threads.
//!
//! While there is plenty, each core takes *credit* in large steps and claims from that, so most
//! claims write nothing that other cores write.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use spinetail_protocol::Reserve;

use crate::disk::{self, Space};
use crate::per_core::PerCore;
use crate::{Workers, clock, core_slot};

const MAX_MEASUREMENT_AGE: Duration = Duration::from_millis(100);
/// At this age a claim starts the next measurement, so that on a busy device none has to wait.
const REFRESH_AGE: Duration = Duration::from_millis(50);
const CREDIT_BYTES: u64 = 16 << 20;

pub struct FreeSpace {
    workers: Workers,
    credit: PerCore<Mutex<Option<Credit>>>,
    shared: Arc<Shared>,
}

struct Shared {
    path: PathBuf,
    last: Mutex<Option<Measurement>>,
}

#[derive(Clone, Copy)]
struct Measurement {
    taken_at: Instant,
    /// Less the claims and the credit since then.
    free_bytes: u64,
    total_bytes: u64,
    has_started_refresh: bool,
}

struct Credit {
    bytes: u64,
    /// As it was once the credit had been taken from it.
    source: Measurement,
    expires_at: Instant,
}

impl Measurement {
    fn new(space: Space) -> Self {
        let Space { free_bytes, total_bytes } = space;
        Self { taken_at: clock::instant(), free_bytes, total_bytes, has_started_refresh: false }
    }

    fn has_room(&self, bytes: u64, reserve: Reserve) -> bool {
        let left = self.free_bytes.checked_sub(bytes);
        left.is_some_and(|left| !reserve.is_breached(left, self.total_bytes))
    }

    fn claim(&mut self, bytes: u64, reserve: Reserve) -> bool {
        let has_room = self.has_room(bytes, reserve);
        self.free_bytes -= if has_room { bytes } else { 0 };
        has_room
    }

    /// The next measurement knows nothing of this credit, so there must be room for every core to
    /// use two.
    fn take_credit(&mut self, reserve: Reserve, now: Instant) -> Option<Credit> {
        self.has_room(2 * core_slot::count() as u64 * CREDIT_BYTES, reserve).then(|| {
            self.free_bytes -= CREDIT_BYTES;
            let age =
                if now - self.taken_at < REFRESH_AGE { REFRESH_AGE } else { MAX_MEASUREMENT_AGE };
            Credit { bytes: CREDIT_BYTES, source: *self, expires_at: self.taken_at + age }
        })
    }
}

impl Credit {
    fn claim(&mut self, bytes: u64, reserve: Reserve, now: Instant) -> bool {
        let is_granted =
            now < self.expires_at && bytes <= self.bytes && self.source.has_room(0, reserve);
        self.bytes -= if is_granted { bytes } else { 0 };
        is_granted
    }
}

impl FreeSpace {
    pub fn new(path: PathBuf, workers: Workers) -> Self {
        let shared = Arc::new(Shared { path, last: Mutex::new(None) });
        Self { workers, credit: PerCore::default(), shared }
    }

    /// Whether `bytes` can be written without breaching `reserve`. If so, they count as used until
    /// the next measurement. The space is always measured again before a refusal.
    pub async fn claim(&self, bytes: u64, reserve: Reserve) -> io::Result<bool> {
        if self.claim_without_waiting(bytes, reserve, clock::instant()) {
            return Ok(true);
        }
        let shared = self.shared.clone();
        let space = self.workers.run(move || disk::space(&shared.path)).await?;
        Ok(self.shared.last.lock().insert(Measurement::new(space)).claim(bytes, reserve))
    }

    fn claim_without_waiting(&self, bytes: u64, reserve: Reserve, now: Instant) -> bool {
        let mut credit = self.credit.own().lock();
        if credit.as_mut().is_some_and(|credit| credit.claim(bytes, reserve, now)) {
            return true;
        }
        let mut guard = self.shared.last.lock();
        let is_fresh = |last: &&mut Measurement| now - last.taken_at < MAX_MEASUREMENT_AGE;
        let Some(last) = guard.as_mut().filter(is_fresh) else { return false };
        let is_granted = last.claim(bytes, reserve);
        *credit = last.take_credit(reserve, now);
        let needs_refresh = now - last.taken_at >= REFRESH_AGE
            && !std::mem::replace(&mut last.has_started_refresh, true);
        drop(guard);
        drop(credit);
        if needs_refresh {
            let shared = self.shared.clone();
            self.workers.start(move || shared.refresh());
        }
        is_granted
    }
}

impl Shared {
    /// After an error the last measurement grows stale, and then a claim meets the error itself.
    fn refresh(&self) {
        if let Ok(space) = disk::space(&self.path) {
            *self.last.lock() = Some(Measurement::new(space));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::block_on;

    #[test]
    fn a_claim_must_fit_above_the_reserve() {
        let space = FreeSpace::new(std::env::temp_dir(), Workers::new("test"));
        let claim = |bytes, reserve| block_on(space.claim(bytes, reserve)).unwrap();
        assert!(claim(1, Reserve::Bytes(0)));
        assert!(!claim(1, Reserve::Percent(100.0)));
        assert!(!claim(u64::MAX, Reserve::Bytes(0)));
    }

    /// A device that was just measured, and the time of that.
    fn measured(free_bytes: u64) -> (FreeSpace, Instant) {
        let space = FreeSpace::new("/nowhere".into(), Workers::new("test"));
        let measurement = Measurement::new(Space { free_bytes, total_bytes: u64::MAX });
        *space.shared.last.lock() = Some(measurement);
        (space, measurement.taken_at)
    }

    #[test]
    fn claims_use_the_cores_credit_until_it_expires() {
        let (space, now) = measured(1 << 50);
        let claim = |at| space.claim_without_waiting(4096, Reserve::Bytes(0), at);
        let shared_free_bytes = || space.shared.last.lock().unwrap().free_bytes;
        assert!(claim(now));
        let after_first = shared_free_bytes();
        assert!((0..1000).all(|_| claim(now)));
        assert_eq!(shared_free_bytes(), after_first);
        assert!(!space.claim_without_waiting(0, Reserve::Bytes(1 << 50), now));
        assert!(claim(now + REFRESH_AGE));
        assert!(space.shared.last.lock().unwrap().has_started_refresh);
        assert!(!claim(now + MAX_MEASUREMENT_AGE));
    }

    #[test]
    fn credit_lets_no_claim_breach_the_reserve() {
        const MIB: u64 = 1 << 20;
        let room_mib = 4 * core_slot::count() as u64 * CREDIT_BYTES / MIB;
        let (space, now) = measured((100 + room_mib) * MIB + 1);
        let claim = |_: &u64| space.claim_without_waiting(MIB, Reserve::Bytes(100 * MIB), now);
        assert_eq!((0..).take_while(claim).count() as u64, room_mib);
    }
}
