//! What an operator does to a node: checking, reloading and restarting it, and changing its disks.

mod access;
mod check;
mod devices;
mod reload;
mod restart;
mod second_file;

use std::fs;
use std::path::Path;
use std::process::Command;

use spinetail_protocol::constraints::Tier;

use crate::harness::{Cluster, Process, spinetail};

/// `spinetail WORDS...` with the first node's object server file.
fn command(cluster: &Cluster, words: &[&str]) -> Command {
    let mut command = spinetail();
    command.args(words).arg(cluster.nodes[0].conf(Tier::Object));
    command
}

/// The exit code, and all that was printed.
fn outcome(command: &mut Command) -> (i32, String) {
    let output = command.output().unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
    )
}

fn edit(path: &Path, old: &str, new: &str) {
    let text = fs::read_to_string(path).unwrap();
    assert!(text.contains(old), "{path:?} lacks {old:?}");
    fs::write(path, text.replacen(old, new, 1)).unwrap();
}

fn await_log(process: &mut Process, text: &str, times: usize) {
    process.await_state(text, |process| process.log().matches(text).count() >= times);
}
