//! spinetail: a storage node for OpenStack Swift clusters.

#![cfg_attr(not(test), deny(clippy::print_stdout, clippy::print_stderr))]

#[macro_use]
mod terminal;

mod account;
mod admin;
mod allocator;
mod batches;
mod bench;
mod changes;
mod check;
mod cli;
mod config;
mod container;
mod convert;
mod core;
mod deletion;
mod dev;
mod drives;
mod fence;
mod host_names;
mod http;
mod jobs;
mod listing;
mod logging;
mod manual;
mod memory_limit;
mod node;
mod object;
mod opening;
mod peer_rings;
mod pulse;
mod quarantine;
mod queues;
mod realms;
mod release;
mod ring_members;
mod router;
mod run;
mod serve;
mod service;
mod show;
#[cfg(test)]
mod simulation;
mod takeover;
mod transfer;
mod tripwire;
mod watch;

use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    let outcome = cli::Cli::parse().run();
    logging::flush();
    outcome.unwrap_or_else(|error| {
        complain!("spinetail: {error}");
        ExitCode::FAILURE
    })
}
