//! The command line. Every module here is one command and has its name, except for `common`.
//!
//! To add a command, write its module with an `Args` and a `run`, add a variant to [`Command`], and
//! call it from [`Command::run`]. Commands don't import each other: what two of them need goes in
//! `common`. One that asks the running node for something new also needs a request in `node::admin`.

#[macro_use]
mod common;

mod account;
mod backfill_expiry;
mod bench;
mod check;
mod completions;
mod container;
mod convert;
mod dev;
mod export;
mod gc;
mod get;
mod import;
mod inspect;
mod locate;
mod ls;
mod manual;
mod put;
mod quarantine;
mod release;
mod resume;
mod rm;
mod run;
mod serve;
mod shard;
mod stat;
mod status;
mod sync;
mod unfence;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use spinetail::config::Job;
use spinetail_runtime::try_block_on;

use self::common::args::{ConfFiles, NodeDevice};
use self::common::terminal::output::Closed;
use self::common::verdict::Verdict;

/// A storage node for OpenStack Swift clusters.
#[derive(Parser)]
#[command(
    version,
    after_help = "Examples:\n  spinetail dev\n  spinetail help serve\n\nExit status: 0 on success, 1 on failure, 2 for a mistake in the arguments."
)]
pub(crate) struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Start a local cluster to try things on
    Dev(dev::Args),
    /// Serve objects, containers and accounts until SIGTERM
    #[command(
        after_help = "SIGHUP reads the files again. SIGUSR1 restarts the node, and drops no request.\n\nExample:\n  spinetail serve /etc/swift/{object,container,account}-server.conf"
    )]
    Serve(ConfFiles),
    /// Show what the files mean to spinetail, and test whether this host can serve them
    #[command(
        after_help = "It changes nothing, so it can run beside any server. Exits with 1 on a problem.\n\nExample:\n  spinetail check /etc/swift/{object,container,account}-server.conf"
    )]
    Check(check::Args),
    /// Move a stopped node's objects into the engine that each policy now names
    #[command(
        after_help = "Change diskfile_module in swift.conf first. If it is interrupted, run it again.\n\nExample:\n  spinetail convert --policy gold /etc/swift/object-server.conf"
    )]
    Convert(convert::Args),
    /// Have the running node make one whole pass of a job, and wait for it
    #[command(
        after_help = "Exits with 1 if any item failed, or any work was skipped.\n\nExample:\n  spinetail run update /etc/swift/object-server.conf"
    )]
    Run {
        /// The job
        job: Job,
        #[command(flatten)]
        files: ConfFiles,
    },
    /// Have the running node close a device, so that it can be unmounted
    #[command(
        after_help = "The device answers 507 until something is mounted there anew, or `spinetail resume`.\n\nExample:\n  spinetail release sdb1 /etc/swift/object-server.conf && umount /srv/node/sdb1"
    )]
    Release(NodeDevice),
    /// Put a released device back into service, and let the jobs that damage has stopped go on
    Resume(resume::Args),
    /// List the objects in quarantine, or put sound ones back
    #[command(subcommand, after_help = quarantine::HELP)]
    Quarantine(quarantine::Command),
    /// Let a device that was away for longer than reclaim_age send its data to its peers again
    #[command(after_help = unfence::HELP)]
    Unfence(unfence::Args),
    /// Take in a stopped stock node's SQLite databases of containers and accounts
    #[command(after_help = "The databases stay as they are. If it is interrupted, run it again.\n\
        Exits with 1 if any database is not imported.\n\n\
        Example:\n  spinetail import /etc/swift/{container,account}-server.conf")]
    Import(ConfFiles),
    /// Give listing rows from stock Swift the deadlines that their objects have
    #[command(after_help = "The cluster goes on serving. If it is interrupted, run it again.\n\
        Exits with 1 if a device or an object was out of reach.\n\n\
        Example:\n  spinetail backfill-expiry --swift-dir /etc/swift --dry-run")]
    BackfillExpiry(backfill_expiry::Args),
    /// Write a stopped node's listings as SQLite databases, for stock Swift to serve
    #[command(after_help = "What they replace moves to before-export/ on each device. If it is \
        interrupted, run it again.\nExits with 1 if any device is not exported, or not mounted.\n\n\
        Example:\n  spinetail export /etc/swift/{object,container,account}-server.conf")]
    Export(ConfFiles),
    /// Show a running node's devices, requests and jobs
    Status(status::Args),
    /// Show where a name lives, and what each of those devices has of it
    Locate(locate::Args),
    /// Show what a device holds, whether or not its node is running
    Inspect(inspect::Args),
    /// List deleted accounts, or bring one back
    #[command(subcommand, after_help = "Example:\n  spinetail account deleted")]
    Account(account::Command),
    /// Delete a container with all that it holds, or look for what a purge has left
    #[command(subcommand, after_help = "Example:\n  spinetail container purge AUTH_test/photos")]
    Container(container::Command),
    /// Split a large container into shards, join small shards, or look at and repair their ranges
    #[command(subcommand, after_help = "Example:\n  spinetail shard show AUTH_test/photos")]
    Shard(shard::Command),
    /// Watch the collector of purged containers
    #[command(subcommand, after_help = "Example:\n  spinetail gc list")]
    Gc(gc::Command),
    /// Watch the sync between zones
    #[command(
        subcommand,
        after_help = "Example:\n  spinetail sync status /etc/swift/container-server.conf"
    )]
    Sync(sync::Command),
    /// Store an object, or create a container or an account
    Put(put::Args),
    /// Read an object
    Get(get::Args),
    /// List an account's containers, or a container's objects
    Ls(ls::Args),
    /// Describe an account, a container or an object
    Stat(stat::Args),
    /// Delete an object, an empty container or an account
    Rm(rm::Args),
    /// Load a cluster, one of its servers or a proxy, and report rates and latencies
    Bench(bench::Args),
    /// Print a script with which a shell completes these commands
    #[command(after_help = "Example:\n  source <(spinetail completions bash)")]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Write a manual page for each command
    #[command(after_help = "Example:\n  spinetail manual ~/.local/share/man/man1")]
    Manual {
        /// Where the pages go
        directory: PathBuf,
    },
}

impl Cli {
    pub(crate) fn run(self) -> anyhow::Result<ExitCode> {
        self.command.run()
    }
}

impl Command {
    fn run(self) -> anyhow::Result<ExitCode> {
        match self {
            Self::Account(command) => run_client(command.run())?,
            Self::BackfillExpiry(args) => try_block_on(backfill_expiry::run(&args))??,
            Self::Bench(args) => bench::run(&args)?,
            Self::Check(args) => check::run(&args)?,
            Self::Completions { shell } => completions::run(Cli::command(), shell)?,
            Self::Container(command) => run_client(command.run())?,
            Self::Convert(args) => convert::run(&args)?,
            Self::Dev(args) => dev::run(args)?,
            Self::Export(files) => export::run(&files)?,
            Self::Gc(command) => run_client(command.run())?,
            Self::Get(args) => run_client(get::run(args))?,
            Self::Import(files) => import::run(&files)?,
            Self::Inspect(args) => return exit_code(inspect::run(&args)),
            Self::Locate(args) => return exit_code(try_block_on(locate::run(&args))?),
            Self::Ls(args) => run_client(ls::run(args))?,
            Self::Manual { directory } => manual::run(Cli::command(), &directory)?,
            Self::Put(args) => run_client(put::run(args))?,
            Self::Quarantine(command) => command.run()?,
            Self::Release(args) => release::run(&args)?,
            Self::Resume(args) => resume::run(&args)?,
            Self::Rm(args) => run_client(rm::run(args))?,
            Self::Run { job, files } => run::run(&files.load()?, job)?,
            Self::Serve(files) => serve::run(&files)?,
            Self::Shard(command) => run_client(command.run())?,
            Self::Stat(args) => run_client(stat::run(args))?,
            Self::Status(args) => return exit_code(status::run(&args)),
            Self::Sync(command) => run_client(command.run())?,
            Self::Unfence(args) => unfence::run(&args)?,
        }
        Ok(ExitCode::SUCCESS)
    }
}

/// Runs a command that is a client of the cluster. An output that its reader closes is no failure.
fn run_client(command: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    match try_block_on(command)? {
        Err(error) if error.is::<Closed>() => Ok(()),
        outcome => outcome,
    }
}

fn exit_code(verdict: anyhow::Result<Verdict>) -> anyhow::Result<ExitCode> {
    match verdict {
        Err(error) if error.is::<Closed>() => Ok(ExitCode::SUCCESS),
        verdict => Ok(ExitCode::from(verdict? as u8)),
    }
}

#[cfg(test)]
mod tests {
    use clap::Command;

    use super::{Cli, CommandFactory};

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
