//! Manual pages and shell completions, made from the command line's own description.

use std::fs;
use std::io::{self, Write};
use std::path::Path;

use anyhow::anyhow;
use clap::CommandFactory;
use clap_complete::Shell;

use crate::cli::Cli;

pub(crate) fn print_completions(shell: Shell) -> anyhow::Result<()> {
    // The generator would panic on a closed output.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "spinetail", &mut script);
    io::stdout().write_all(&script).map_err(|error| anyhow!("can't print the script: {error}"))
}

pub(crate) fn write_pages(directory: &Path) -> anyhow::Result<()> {
    fs::create_dir_all(directory)
        .and_then(|()| clap_mangen::generate_to(Cli::command(), directory))
        .map_err(|error| anyhow!("can't write in {directory:?}: {error}; name another directory"))
}

#[cfg(test)]
mod tests {
    use clap::Command;

    use super::*;

    /// What is wrong with the help of `command`, and of those below it.
    fn faults(command: &Command, path: &str) -> Vec<String> {
        let help = command.clone().render_long_help().to_string();
        let examples = help.split_once("Example").map_or("", |(_, examples)| examples);
        let mut faults = Vec::new();
        if command.get_about().is_none() || !examples.contains(path) {
            faults.push(format!("`{path} --help` lacks a summary or an example"));
        }
        for argument in command.get_arguments().filter(|it| it.get_help().is_none()) {
            faults.push(format!("`{path} --help` does not explain {}", argument.get_id()));
        }
        let below = command.get_subcommands();
        faults.extend(below.flat_map(|it| self::faults(it, &format!("{path} {}", it.get_name()))));
        faults
    }

    #[test]
    fn every_command_explains_itself_with_an_example() {
        Cli::command().debug_assert();
        assert_eq!(faults(&Cli::command(), "spinetail"), [""; 0]);
    }
}
