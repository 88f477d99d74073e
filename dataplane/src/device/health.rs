//! Whether a device hangs or has failed, as its health checks have found.

use std::io;
use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::io::Errno;
use spinetail_protocol::{Refusal, Status};
use spinetail_runtime::clock;

const MAX_INTERVAL: Duration = Duration::from_secs(5);
/// How often health checks, and the requests that wait for a device, are looked at.
pub(crate) const TICK: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(crate) struct Health {
    is_stalled: AtomicBool,
    failure: OnceLock<String>,
    checks: Mutex<Checks>,
}

#[derive(Default)]
struct Checks {
    count: usize,
    last_started: Option<Instant>,
    is_under_way: bool,
    has_warned: bool,
}

impl Health {
    /// Whether a write has been under way for `device_timeout`.
    pub(crate) fn is_stalled(&self) -> bool {
        self.is_stalled.load(Relaxed)
    }

    /// Set for good by an I/O error, after which no sync can be trusted.
    pub(crate) fn failure(&self) -> Option<&str> {
        self.failure.get().map(String::as_str)
    }

    pub(crate) fn check(&self) -> Result<(), Refusal> {
        if self.failure.get().is_some() {
            Err(Status::INSUFFICIENT_STORAGE.because("The device has failed"))
        } else if self.is_stalled() {
            Err(stalled())
        } else {
            Ok(())
        }
    }

    /// Returns once the device is stalled.
    pub(crate) async fn stall(&self) {
        while !self.is_stalled() {
            clock::sleep(TICK).await;
        }
    }

    /// If a check is due, notes that it begins, and returns how many came before it. Marks the
    /// device as stalled if the check under way has taken longer than `timeout`.
    pub(super) fn begin_check(&self, device: &str, timeout: Duration) -> Option<usize> {
        let now = clock::instant();
        let interval = if timeout.is_zero() { MAX_INTERVAL } else { MAX_INTERVAL.min(timeout / 2) };
        let mut checks = self.checks.lock();
        let waited = checks.last_started.map_or(Duration::MAX, |started| now - started);
        if checks.is_under_way {
            if waited > timeout && !timeout.is_zero() && !self.is_stalled.swap(true, Relaxed) {
                tracing::error!(
                    "{device} has taken no write for {timeout:?}; its requests get 503"
                );
            }
            return None;
        }
        if self.failure.get().is_some() || waited < interval {
            return None;
        }
        checks.last_started = Some(now);
        checks.is_under_way = true;
        checks.count += 1;
        Some(checks.count - 1)
    }

    pub(super) fn finish_check(&self, device: &str, outcome: io::Result<()>) {
        let has_warned = {
            let mut checks = self.checks.lock();
            checks.is_under_way = false;
            if self.is_stalled.swap(false, Relaxed) {
                tracing::warn!("{device} answers again");
            }
            std::mem::replace(&mut checks.has_warned, outcome.is_err())
        };
        match outcome {
            Err(error) if Errno::from_io_error(&error) == Some(Errno::IO) => {
                let failure = self.failure.get_or_init(|| {
                    format!("a write failed: {error}; check the disk, then mount it again or restart the node")
                });
                tracing::error!("{device}: {failure}");
            }
            Err(error) if !has_warned => {
                tracing::warn!("can't note on {device} that it is in service: {error}")
            }
            _ => {}
        }
    }
}

pub(crate) fn stalled() -> Refusal {
    Status::UNAVAILABLE.because("The device does not answer")
}
