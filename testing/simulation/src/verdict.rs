//! How a seed's process reports its result, and ends.

use std::collections::BTreeMap;
use std::fmt::Display;

use rustix::process::{Signal, getpid, kill_process};
use serde::{Deserialize, Serialize};

pub(crate) const VERDICT: &str = "verdict: ";

#[derive(Debug, Deserialize, Serialize)]
pub(crate) struct Report {
    pub trace: u64,
    pub counts: BTreeMap<String, u64>,
}

pub(crate) type Verdict = Result<Report, String>;

pub(crate) fn conclude(verdict: &Verdict) -> ! {
    println!("{VERDICT}{}", serde_json::to_string(verdict).unwrap());
    // An orderly exit would run the destructors of this thread, in the middle of a task.
    let _ = kill_process(getpid(), Signal::KILL);
    unreachable!("the process is dead")
}

/// Ends the run, and its process.
pub(crate) fn violation(what: impl Display) -> ! {
    conclude(&Err(what.to_string()))
}
