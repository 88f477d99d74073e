//! `spinetail quarantine restore`: has the running node do the work, or does it itself if none runs.

use std::collections::BTreeMap;

use anyhow::ensure;
use spinetail::node::restore::{Outcome, Report, Request, restore};
use spinetail::node::{admin, service};
use spinetail::state::Node;
use spinetail_ring::Rings;

use super::selection::SelectionArgs;
use crate::cli::common::args::ConfFiles;
use crate::cli::common::terminal::output::Output;

#[derive(clap::Args)]
#[command(
    after_help = "An object comes back only if its content matches its ETag, its metadata its \
    checksum and its name its hash, and if no newer version or tombstone is known. If it is \
    interrupted, run it again.\n\
    Exits with 1 if an object stays because it is damaged, may have been deleted, or could not be stored.\n\n\
    Example:\n  spinetail quarantine restore --dry-run /etc/swift/object-server.conf"
)]
pub(crate) struct Args {
    #[command(flatten)]
    selection: SelectionArgs,
    /// Verify each object and say what would become of it, but restore nothing
    #[arg(long)]
    dry_run: bool,
    /// Also restore objects that have expired, or whose deletion could have been forgotten by now
    #[arg(long)]
    even_if_deleted: bool,
    /// Print JSON: an object on each line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    files: ConfFiles,
}

pub(super) fn run(args: &Args) -> anyhow::Result<()> {
    let config = args.files.load()?;
    let request = Request {
        selection: args.selection.selection(),
        dry_run: args.dry_run,
        even_if_deleted: args.even_if_deleted,
    };
    let mut counts = BTreeMap::<Outcome, u64>::new();
    // The work goes on even if nobody reads the output.
    let mut show = |report: Report| {
        *counts.entry(report.outcome).or_default() += 1;
        if args.json {
            print_line!("{}", Output::json(&report).unwrap_or_default());
        } else if report.outcome != Outcome::Present {
            print_line!("{}", Output::new().text(&describe(&report)));
        }
        true
    };
    if !admin::restore(&config, config.object_server()?, request.clone(), &mut show)? {
        service::run_as_node(&config)?;
        let rings = Rings::load(&config.swift_dir)?;
        restore(&Node::new(config, rings), &request, &mut show)?;
    }
    if counts.is_empty() && !args.json {
        print_line!("nothing is in quarantine");
    } else if !args.json {
        let counts = counts.iter().map(|(outcome, count)| format!("{count} {outcome}"));
        print_line!("{}", counts.collect::<Vec<_>>().join(", "));
    }
    ensure!(!counts.is_empty() || args.selection.object.is_none(), "that object is not there");
    ensure!(
        !counts.keys().any(|outcome| outcome.is_failure()),
        "not everything can be restored; see `spinetail help quarantine restore`"
    );
    Ok(())
}

fn describe(report: &Report) -> String {
    let subject = report.name.as_ref().or(report.hash.as_ref()).unwrap_or(&report.policy);
    let reason = report.reason.as_ref().map(|reason| format!(": {reason}")).unwrap_or_default();
    format!("{subject} on {}: {}{reason}", report.device, report.outcome)
}
