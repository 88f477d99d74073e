//! The command line.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, Parser, Subcommand};

use crate::config::Config;
use crate::jobs::Job;
use crate::release::{self, Action};
use crate::{admin, convert, dev, serve, transfer};

/// A storage node for OpenStack Swift clusters.
#[derive(Parser)]
#[command(
    version,
    after_help = "Exit status: 0 on success, 1 on failure, 2 for a mistake in the arguments."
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
        after_help = "Example:\n  spinetail serve /etc/swift/{object,container,account}-server.conf"
    )]
    Serve(ConfFiles),
    /// Move a stopped node's objects into the engine that each policy now names
    #[command(
        after_help = "Change diskfile_module in swift.conf first. If it is interrupted, run it again.\n\nExample:\n  spinetail convert --policy gold /etc/swift/object-server.conf"
    )]
    Convert(convert::Args),
    /// Have the running node make one whole pass of a job, and wait for it
    #[command(
        after_help = "Exits with 1 if any item failed.\n\nExample:\n  spinetail run update /etc/swift/object-server.conf"
    )]
    Run {
        job: Job,
        #[command(flatten)]
        files: ConfFiles,
    },
    /// Have the running node close a device, so that it can be unmounted
    #[command(
        after_help = "The device answers 507 until something is mounted there anew, or `spinetail resume`.\n\nExample:\n  spinetail release sdb1 /etc/swift/object-server.conf && umount /srv/node/sdb1"
    )]
    Release(release::Args),
    /// Put a released device back into service
    #[command(after_help = "Example:\n  spinetail resume sdb1 /etc/swift/object-server.conf")]
    Resume(release::Args),
    #[command(flatten)]
    Transfer(transfer::Command),
}

#[derive(Args)]
pub(crate) struct ConfFiles {
    /// Swift's object-, container- or account-server.conf, or a conf.d directory
    #[arg(required = true, value_name = "CONF")]
    paths: Vec<PathBuf>,
}

impl ConfFiles {
    pub(crate) fn load(&self) -> anyhow::Result<Config> {
        Ok(Config::load(&self.paths)?)
    }
}

impl Cli {
    pub(crate) fn run(self) -> anyhow::Result<ExitCode> {
        match self.command {
            Command::Convert(args) => convert::run(&args)?,
            Command::Dev(args) => dev::run(args)?,
            Command::Serve(files) => serve::start(files.load()?)?.until_signalled()?,
            Command::Release(args) => release::run(&args, Action::Release)?,
            Command::Resume(args) => release::run(&args, Action::Resume)?,
            Command::Transfer(command) => command.run()?,
            Command::Run { job, files } => {
                let tally = admin::run_job(&files.load()?, job)?;
                println!("{job}: {} done, {} failed", tally.done, tally.failed);
                anyhow::ensure!(
                    tally.failed == 0,
                    "some items failed and will be tried again; the node's log says why"
                );
            }
        }
        Ok(ExitCode::SUCCESS)
    }
}
