//! `spinetail bench`: loads a server, a cluster or a proxy, and reports rates and latencies.
//!
//! A run has four phases: it stores what will be read or deleted, measures the workload, reads
//! back a sample of what that wrote, and deletes everything.

mod args;
mod catalog;
mod drive;
mod mix;
mod pace;
mod report;
mod script;
mod tally;
mod target;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use anyhow::{anyhow, ensure};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag;

pub(crate) use self::args::Args;
use self::catalog::Catalog;
use self::drive::Driver;
use self::pace::Pace;
use self::report::Report;
use self::script::{Chore, Workload};
use crate::transfer::output::Output;

pub(crate) fn run(args: &Args) -> anyhow::Result<()> {
    spinetail_runtime::raise_file_limit();
    let catalog = Catalog::new(args.size.clone(), args.objects);
    let target = spinetail_runtime::try_block_on(target::open(args, &catalog))??;
    let workload = Workload::new(args.mix.clone(), args.objects, target.holds_only_rows());
    let driver = Driver { target: &*target, connections: args.connections, cores: args.cores };
    let (interrupted, never) = (catch_interrupt()?, AtomicBool::new(false));
    let do_chore = |what: &str, chore: Chore, stop: &AtomicBool| {
        let tally = driver.run(what, &chore, Pace::UNTIL_DONE, stop)?.tally;
        tally.first_error.map_or(Ok(()), |error| Err(anyhow!("{what} failed: {error}")))
    };

    let measure = || {
        if !args.no_fill {
            do_chore("storing", workload.fill(), &interrupted)?;
        }
        let pace = args.pace();
        let mut outcome = driver.run("measuring", &workload, pace, &interrupted)?;
        for (request, waited, count) in pace.backlog(&outcome) {
            outcome.tally.count_unsent(args.mix.pick(request), waited, count);
        }
        let report = Report::new(args, target.to_string(), &outcome);
        let text = if args.json { Output::json(&report)? + "\n" } else { report.render() };
        Output::new().print(&text)?;
        if let Some(error) = &report.first_error {
            return Err(anyhow!("{} requests failed; the first: {error}", report.total.errors));
        }
        do_chore("reading back", workload.sample(), &interrupted)?;
        ensure!(outcome.tally.requests() > 0 || args.seconds.is_zero(), "nothing was measured");
        Ok(())
    };
    let measured = measure();
    let cleaned = if args.keep { Ok(()) } else { do_chore("deleting", workload.clean(), &never) };
    measured.and(cleaned)
}

/// The first signal ends the measurement, and a second the process.
fn catch_interrupt() -> std::io::Result<Arc<AtomicBool>> {
    let interrupted = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        flag::register_conditional_default(signal, interrupted.clone())?;
        flag::register(signal, interrupted.clone())?;
    }
    Ok(interrupted)
}
