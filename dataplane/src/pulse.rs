//! A small synced write to each device every few seconds, which shows whether it hangs or fails.
//!
//! A file system can answer from memory while every write hangs, so nothing less would do. The
//! write is that of the fence's record, and goes ahead of the requests that wait: a device that is
//! only busy must not be taken for one that hangs.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::io::Errno;
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::{Refusal, Status};
use spinetail_runtime::{clock, spawn_thread};
use spinetail_store::{Mount, tend_ballast};

use crate::config::Config;
use crate::drives::Drive;
use crate::node::Node;

const MAX_INTERVAL: Duration = Duration::from_secs(5);
/// How often pulses, and those who wait for a device, are looked at.
pub(crate) const TICK: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(crate) struct Pulse {
    is_stalled: AtomicBool,
    failure: OnceLock<String>,
    beats: Mutex<Beats>,
}

#[derive(Default)]
struct Beats {
    count: usize,
    last_started: Option<Instant>,
    is_under_way: bool,
    has_complained: bool,
}

impl Pulse {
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

    fn finish(&self, device: &str, outcome: io::Result<()>) {
        let has_complained = {
            let mut beats = self.beats.lock();
            beats.is_under_way = false;
            if self.is_stalled.swap(false, Relaxed) {
                tracing::warn!("{device} answers again");
            }
            std::mem::replace(&mut beats.has_complained, outcome.is_err())
        };
        match outcome {
            Err(error) if Errno::from_io_error(&error) == Some(Errno::IO) => {
                let failure = self.failure.get_or_init(|| {
                    format!("a write failed: {error}; check the disk, then mount it again or restart the node")
                });
                tracing::error!("{device}: {failure}");
            }
            Err(error) if !has_complained => {
                tracing::warn!("can't note on {device} that it is in service: {error}")
            }
            _ => {}
        }
    }
}

pub(crate) fn stalled() -> Refusal {
    Status::UNAVAILABLE.because("The device does not answer")
}

/// Takes the pulse of every drive, on a thread that waits for none of them.
pub(crate) fn start(node: Weak<Node>) -> io::Result<()> {
    let watch = move || {
        while let Some(node) = node.upgrade() {
            node.drives.known().iter().for_each(|drive| take(drive, &node.config));
            drop(node);
            std::thread::sleep(TICK);
        }
    };
    spawn_thread("pulse", watch).map(drop)
}

fn take(drive: &Drive, config: &Config) {
    let pulse = &drive.pulse;
    let now = clock::instant();
    let timeout = config.device_timeout;
    let interval = if timeout.is_zero() { MAX_INTERVAL } else { MAX_INTERVAL.min(timeout / 2) };
    let mut beats = pulse.beats.lock();
    let waited = beats.last_started.map_or(Duration::MAX, |started| now - started);
    if beats.is_under_way {
        if waited > timeout && !timeout.is_zero() && !pulse.is_stalled.swap(true, Relaxed) {
            let name = &drive.name;
            tracing::error!("{name} has taken no write for {timeout:?}; its requests get 503");
        }
    } else if pulse.failure.get().is_none() && waited >= interval {
        beats.last_started = Some(now);
        beats.is_under_way = true;
        drive.workers.start_first(beat(drive, config, beats.count));
        beats.count += 1;
    }
}

/// The servers take turns, after a first beat for all. The job does not keep the drive open.
fn beat(drive: &Drive, config: &Config, count: usize) -> impl FnOnce() + use<> {
    let mut servers: Vec<_> = config.servers.iter().filter(|it| drive.is_serving(it)).collect();
    let has_ballast = servers.iter().any(|it| it.tier == Tier::Object && !it.disable_fallocate);
    if count > 0 && !servers.is_empty() {
        servers = vec![servers[count % servers.len()]];
    }
    let fences: Vec<_> =
        servers.iter().map(|it| (Arc::clone(drive.fence(it.tier)), it.reclaim_age)).collect();
    let pulse = drive.pulse.clone();
    let path = drive.path.clone();
    let mount = drive.mount;
    let name = drive.name.clone();
    let is_fencing = config.fence;
    move || {
        // The path may by now lead to the directory under an unmounted device.
        let is_there = Mount::probe(&path, false) == Some(mount);
        let outcome = fences.iter().filter(|_| is_there).try_for_each(|(fence, reclaim_age)| {
            if is_fencing { fence.note_service(*reclaim_age) } else { fence.lift() }
        });
        if is_there
            && has_ballast
            && let Err(error) = tend_ballast(&path)
        {
            tracing::debug!("can't lay the ballast on {name}: {error}");
        }
        pulse.finish(name.as_str(), outcome);
    }
}
