//! A device's free space, measured now and then on its worker threads.

use std::io;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use spinetail_protocol::Reserve;

use crate::disk::{self, Space};
use crate::{Workers, clock};

const MAX_MEASUREMENT_AGE: Duration = Duration::from_millis(100);

pub struct FreeSpace {
    path: PathBuf,
    workers: Workers,
    last: Mutex<Option<Measurement>>,
}

struct Measurement {
    taken_at: Instant,
    free_bytes: u64,
    total_bytes: u64,
}

impl Measurement {
    fn claim(&mut self, bytes: u64, reserve: Reserve) -> bool {
        let left = self.free_bytes.checked_sub(bytes);
        let left = left.filter(|&left| !reserve.is_breached(left, self.total_bytes));
        left.map(|left| self.free_bytes = left).is_some()
    }
}

impl FreeSpace {
    pub fn new(path: PathBuf, workers: Workers) -> Self {
        Self { path, workers, last: Mutex::new(None) }
    }

    /// Whether `bytes` can be written without breaching `reserve`. If so, they count as used until
    /// the next measurement. The space is always measured again before a refusal.
    pub async fn claim(&self, bytes: u64, reserve: Reserve) -> io::Result<bool> {
        let is_fresh =
            |last: &&mut Measurement| clock::instant() - last.taken_at < MAX_MEASUREMENT_AGE;
        if self.last.lock().as_mut().filter(is_fresh).is_some_and(|last| last.claim(bytes, reserve))
        {
            return Ok(true);
        }
        let path = self.path.clone();
        let Space { free_bytes, total_bytes } =
            self.workers.run(move || disk::space(&path)).await?;
        let measurement = Measurement { taken_at: clock::instant(), free_bytes, total_bytes };
        Ok(self.last.lock().insert(measurement).claim(bytes, reserve))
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
}
