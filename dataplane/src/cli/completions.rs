//! `spinetail completions`: a script with which a shell completes the commands.

use std::io::{self, Write};

use anyhow::anyhow;
use clap_complete::Shell;

pub(crate) fn run(mut cli: clap::Command, shell: Shell) -> anyhow::Result<()> {
    // The generator would panic on a closed output.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut cli, "spinetail", &mut script);
    io::stdout().write_all(&script).map_err(|error| anyhow!("can't print the script: {error}"))
}
