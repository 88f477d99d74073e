//! Opening the devices at the start, concurrently. One that is broken, hangs or comes from another
//! cluster must not keep the others from serving, but data that this configuration would hide
//! stops the start.
//!
//! `check` and the trial before a restart take the same steps, with read-only opens, so they
//! refuse what the start would.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use spinetail_index::{Fault, Index, IndexError, Inspector};
use spinetail_protocol::constraints::Tier;
use spinetail_runtime::clock;
use spinetail_store::{ObjectStore, StoreError};

use crate::config::ServerConfig;
use crate::device::{Device, is_salt_wrong};
use crate::state::Node;
use crate::telemetry::{health, test_panic};

/// A running node gives up on a trial that takes much longer.
const MAX_TRIAL_TIMEOUT: Duration = Duration::from_secs(20);

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    Serve,
    /// Nothing is changed or kept open, so a node may be serving the devices.
    Trial,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Problem {
    #[error("{0}")]
    StopsStart(String),
    /// The node serves without the device.
    #[error("{0}")]
    FailsDevice(String),
    #[error("not all devices are open after {0:?}; the node serves with the others")]
    Slow(Duration),
}

impl From<StoreError> for Problem {
    fn from(error: StoreError) -> Self {
        if error.is_device_fault() || matches!(error, StoreError::Io { .. }) {
            Self::FailsDevice(error.to_string())
        } else {
            Self::StopsStart(error.to_string())
        }
    }
}

impl From<IndexError> for Problem {
    fn from(error: IndexError) -> Self {
        match error.fault {
            Fault::Locked | Fault::TooNew(_) | Fault::Incomplete(_) => {
                Self::StopsStart(error.to_string())
            }
            _ => Self::FailsDevice(error.to_string()),
        }
    }
}

/// Fails with the first problem that stops the start, and logs the others.
pub(crate) fn open_devices(node: &Arc<Node>, mode: Mode) -> Result<(), Problem> {
    for problem in find_problems(node, mode) {
        match problem {
            Problem::StopsStart(_) => return Err(problem),
            Problem::FailsDevice(_) => tracing::error!("{problem}"),
            Problem::Slow(_) => tracing::warn!("{problem}"),
        }
    }
    Ok(())
}

/// Waits little longer than `device_timeout`. What is not open by then goes on opening.
pub fn find_problems(node: &Arc<Node>, mode: Mode) -> Vec<Problem> {
    let mut devices = BTreeMap::new();
    let mut openings = Vec::new();
    for server in &node.config().servers {
        let found = node.devices.all(server);
        let not_failed = Arc::new(AtomicUsize::new(found.len()));
        for device in found {
            devices.insert(device.path.clone(), device.clone());
            openings.push(Opening {
                server: Box::new(server.clone()),
                device,
                not_failed: not_failed.clone(),
            });
        }
    }
    let timeout = open_timeout(node, mode);
    let started = clock::instant();
    let mut first = open_all(node, openings, mode, timeout);
    // A device with one doubtful name is accepted once another has confirmed the salt.
    first.skipped.retain(|opening| !opening.device.is_foreign());
    let time_left = timeout.saturating_sub(clock::instant() - started).max(timeout / 4);
    let second = open_all(node, first.skipped, mode, time_left);

    let devices: Vec<_> = devices.into_values().collect();
    let mut problems = salt_problems(node, &devices);
    problems.extend(first.problems);
    problems.extend(second.problems);
    if first.is_slow || second.is_slow {
        problems.push(Problem::Slow(timeout));
    }
    problems
}

/// One server's part of one device.
struct Opening {
    server: Box<ServerConfig>,
    device: Arc<Device>,
    /// How many of the server's devices have not failed to open.
    not_failed: Arc<AtomicUsize>,
}

enum NotOpened {
    /// The salt is judged once all devices have been sampled.
    Skipped(Opening),
    Failed(Problem),
}

#[derive(Default)]
struct Round {
    skipped: Vec<Opening>,
    problems: Vec<Problem>,
    is_slow: bool,
}

fn open_all(node: &Arc<Node>, openings: Vec<Opening>, mode: Mode, timeout: Duration) -> Round {
    let (sender, outcomes) = mpsc::channel();
    for opening in openings {
        let node = node.clone();
        let sender = sender.clone();
        opening.device.workers.clone().start(move || {
            if opening.device.check_salt().is_err() {
                let _ = sender.send(NotOpened::Skipped(opening));
                return;
            }
            let Err(problem) = open(&node, &opening.server, &opening.device, mode) else { return };
            if opening.not_failed.fetch_sub(1, Relaxed) == 1 && mode == Mode::Serve {
                health::mark_failing(opening.server.tier);
            }
            if let Err(mpsc::SendError(NotOpened::Failed(late))) =
                sender.send(NotOpened::Failed(problem))
            {
                tracing::error!("{late}");
            }
        });
    }
    drop(sender);
    let started = clock::instant();
    let mut round = Round::default();
    loop {
        match outcomes.recv_timeout(timeout.saturating_sub(clock::instant() - started)) {
            Ok(NotOpened::Skipped(opening)) => round.skipped.push(opening),
            Ok(NotOpened::Failed(problem)) => round.problems.push(problem),
            Err(RecvTimeoutError::Disconnected) => return round,
            Err(RecvTimeoutError::Timeout) => return Round { is_slow: true, ..round },
        }
    }
}

pub(crate) fn open_timeout(node: &Node, mode: Mode) -> Duration {
    let timeout = Some(node.config().device_timeout).filter(|timeout| !timeout.is_zero());
    let limit = if mode == Mode::Trial { MAX_TRIAL_TIMEOUT } else { Duration::MAX };
    timeout.unwrap_or(Duration::MAX).min(limit)
}

/// Touches no device: those that have not been sampled yet don't count.
fn salt_problems(node: &Node, devices: &[Arc<Device>]) -> Vec<Problem> {
    let fits: Vec<_> = devices.iter().filter_map(|it| Some(it.salt_sample()?.fit())).collect();
    let refused: Vec<_> = devices.iter().filter(|device| device.is_foreign()).collect();
    let example = refused.first().and_then(|it| Some(it.salt_sample()?.describe(&it.path)));
    match example {
        Some(example) if is_salt_wrong(&fits) => vec![Problem::StopsStart(format!(
            "the hash salt in {:?} does not fit {} of the {} devices: {example}; set \
             swift_hash_path_prefix and swift_hash_path_suffix exactly as they were, or unmount \
             the disks if they come from another cluster",
            node.config().swift_dir.join("swift.conf"),
            refused.len(),
            devices.len(),
        ))],
        _ => refused
            .iter()
            .filter_map(|it| it.check_salt().err())
            .map(Problem::FailsDevice)
            .collect(),
    }
}

/// Opens what `server` keeps on the device. This blocks.
pub(crate) fn open(
    node: &Node,
    server: &ServerConfig,
    device: &Device,
    mode: Mode,
) -> Result<(), Problem> {
    // Uncaught, a panic would leave no problem behind, and so pass for success.
    catch_unwind(AssertUnwindSafe(|| open_or_panic(node, server, device, mode))).unwrap_or_else(
        |_| {
            Err(Problem::FailsDevice(format!(
                "opening the {}s in {:?} ended in a panic; please report it, with the log",
                server.tier.name(),
                device.path
            )))
        },
    )
}

fn open_or_panic(
    node: &Node,
    server: &ServerConfig,
    device: &Device,
    mode: Mode,
) -> Result<(), Problem> {
    let tier = server.tier;
    test_panic::check(&format!("opening {} for {}s", device.name, tier.name()));
    if tier != Tier::Object {
        device.check_imported(tier)?;
    }
    match (tier, mode) {
        (Tier::Object, Mode::Serve) => drop(device.open_store(server, node.swift())?),
        (Tier::Object, Mode::Trial) => ObjectStore::check_openable(&device.path, node.swift())?,
        (_, Mode::Serve) => device.open_existing_listings(tier)?,
        (_, Mode::Trial) if Index::exists(&device.path, tier) => {
            // A node repairs or replaces an index that can't be read for another reason.
            match Inspector::open(&device.path, tier).and_then(|mut index| index.names(1)) {
                Err(error) if matches!(error.fault, Fault::TooNew(_)) => return Err(error.into()),
                _ => {}
            }
        }
        (_, Mode::Trial) => {}
    }
    Ok(())
}
