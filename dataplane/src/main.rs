//! The `spinetail` command. The node itself is this package's library.

#![cfg_attr(not(test), deny(clippy::print_stdout, clippy::print_stderr))]

mod allocator;
#[macro_use]
mod cli;

use std::process::ExitCode;

use clap::Parser;
use spinetail::telemetry::logging;

fn main() -> ExitCode {
    let outcome = cli::Cli::parse().run();
    logging::flush();
    outcome.unwrap_or_else(|error| {
        print_error!("spinetail: {error}");
        ExitCode::FAILURE
    })
}
