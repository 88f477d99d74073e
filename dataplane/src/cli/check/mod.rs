//! `spinetail check`: what the files say, and whether this host can serve them.

mod files;
mod host;
mod report;
mod rings;

use std::io::{self, Write};
use std::sync::Arc;

use spinetail::state::Node;
use spinetail_ring::Rings;

use self::report::Report;
use crate::cli::common::args::ConfFiles;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Read the files and swift.conf, but don't test the host or the rings
    #[arg(long)]
    files_only: bool,
    /// Test the files, but the host and the devices only for what would stop the node's start
    #[arg(long, conflicts_with = "files_only")]
    would_start: bool,
    #[command(flatten)]
    files: ConfFiles,
}

pub(crate) fn run(args: &Args) -> anyhow::Result<()> {
    let mut report = Report::default();
    let outcome = examine(args, &mut report);
    // The exit status tells a reader that has left all that it needs.
    let _ = io::stdout().write_all(report.text.as_bytes());
    outcome?;
    match report.problems {
        0 => Ok(()),
        1 => anyhow::bail!("1 problem; mend it before serving"),
        many => anyhow::bail!("{many} problems; mend them before serving"),
    }
}

fn examine(args: &Args, report: &mut Report) -> anyhow::Result<()> {
    let config = files::servers(&args.files.paths, report)?;
    files::swift_conf(&config.swift_dir, report)?;
    // The rest is tried with the rights that the node will have.
    if args.files_only {
        files::as_user(&config, report);
    } else {
        report.heading("This host");
        host::user(&config, report);
        files::reload(&config, report);
        let rings = Rings::load(&config.swift_dir)?;
        let node = Arc::new(Node::new(config, rings));
        host::kernel(report);
        if args.would_start {
            host::start_problems(&node, report);
            return Ok(());
        }
        host::memory(&node.config(), report);
        host::data_limit(&node, report);
        host::cache(&node.config(), report);
        host::devices(&node, report);
        report.heading("Rings");
        rings::examine(&node, report);
    }
    Ok(())
}
