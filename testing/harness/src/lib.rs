//! Clusters of real processes in temporary directories. All of it ends when it is dropped, and a
//! failing test prints its processes' logs.

#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

mod build;
mod cluster;
pub mod faults;
mod http;
mod node;
mod process;
mod proxy;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};
use std::{fs, thread};

pub use cluster::{CODED, Cluster, REPLICATED, Replica};
pub use http::{Connection, Request};
pub use node::{Node, Software, UNTHROTTLED};
pub use process::{Port, Process, spinetail, stock_launcher, stock_program, stock_python};
pub use proxy::Proxy;

/// Only a failing test waits this long, so it can allow for a very busy machine.
const WAIT_TIMEOUT: Duration = Duration::from_secs(60);

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < WAIT_TIMEOUT, "waited in vain until {what}");
        // Most waits are for a command that takes a few milliseconds.
        let pause = started.elapsed() / 8;
        thread::sleep(pause.clamp(Duration::from_millis(2), Duration::from_millis(20)));
    }
}

/// How many cores a node has by default, even on one CPU. With one core, nothing that cores share
/// would be tested.
pub fn cores() -> usize {
    2
}

pub fn now() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap()
}

/// The same bytes for the same length, with no pattern that a misplaced block could match.
pub fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(length as u64).fill(&mut bytes);
    bytes
}

/// Every file below `directory`, which need not exist.
pub fn files_below(directory: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    let expand = |path: PathBuf| if path.is_dir() { files_below(&path) } else { vec![path] };
    entries.flat_map(|entry| expand(entry.path())).collect()
}
