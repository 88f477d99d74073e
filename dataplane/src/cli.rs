//! The command line.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, Parser, Subcommand};

use crate::config::Config;
use crate::jobs::Job;
use crate::release::{self, Action};
use crate::{
    bench, check, convert, dev, fence, manual, quarantine, run, serve, show, takeover, transfer,
};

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
    Release(release::Args),
    /// Put a released device back into service, and let the jobs that damage has stopped go on
    Resume(release::ResumeArgs),
    /// List the objects in quarantine, or put sound ones back
    #[command(subcommand, after_help = quarantine::HELP)]
    Quarantine(quarantine::Command),
    /// Let a device that was away for longer than reclaim_age send its data to its peers again
    #[command(after_help = fence::command::HELP)]
    Unfence(fence::command::Args),
    #[command(flatten)]
    Takeover(takeover::Command),
    #[command(flatten)]
    Show(show::Command),
    #[command(flatten)]
    Deletion(crate::deletion::Command),
    #[command(flatten)]
    Transfer(transfer::Command),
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

#[derive(Args)]
pub(crate) struct ConfFiles {
    /// Swift's object-, container- or account-server.conf, or a conf.d directory. A server may
    /// have a second file, as for a replication network
    #[arg(required = true, value_name = "CONF")]
    pub paths: Vec<PathBuf>,
}

impl ConfFiles {
    pub(crate) fn load(&self) -> anyhow::Result<Config> {
        Ok(Config::load(&self.paths)?)
    }
}

impl Cli {
    pub(crate) fn run(self) -> anyhow::Result<ExitCode> {
        match self.command {
            Command::Bench(args) => bench::run(&args)?,
            Command::Check(args) => check::run(&args)?,
            Command::Completions { shell } => manual::print_completions(shell)?,
            Command::Manual { directory } => manual::write_pages(&directory)?,
            Command::Convert(args) => convert::run(&args)?,
            Command::Dev(args) => dev::run(args)?,
            Command::Serve(files) => serve::start(files.load()?)?.until_signalled()?,
            Command::Release(args) => release::run(&args, Action::Release)?,
            Command::Resume(args) => release::run(&args.target, args.action())?,
            Command::Quarantine(command) => command.run()?,
            Command::Unfence(args) => fence::command::run(&args)?,
            Command::Takeover(command) => command.run()?,
            Command::Show(command) => return command.run(),
            Command::Deletion(command) => command.run()?,
            Command::Transfer(command) => command.run()?,
            Command::Run { job, files } => run::run(&files.load()?, job)?,
        }
        Ok(ExitCode::SUCCESS)
    }
}
