//! `spinetail bench`: loads a server, a cluster or a proxy, and reports rates and latencies.
//!
//! A run has four phases: it stores what will be read or deleted, measures the workload, reads
//! back a sample of what that wrote, and deletes everything.

mod args;
mod catalog;
mod driver;
mod mix;
mod outcome;
mod pace;
mod report;
mod script;
mod tally;
mod target;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::ensure;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag;

pub(crate) use self::args::Args;
use self::catalog::Catalog;
use self::driver::Driver;
use self::pace::Pace;
use self::report::Report;
use self::script::Workload;
use self::tally::Tally;
use crate::cli::common::terminal::output::Output;

pub(crate) fn run(args: &Args) -> anyhow::Result<()> {
    spinetail_runtime::raise_file_limit();
    let catalog = Catalog::new(args.size.clone(), args.objects);
    let target = spinetail_runtime::try_block_on(target::open(args, &catalog))??;
    let workload = Workload::new(args.mix.clone(), args.objects, target.holds_only_rows());
    let driver = Driver { target: &*target, connections: args.connections, cores: args.cores };
    let interrupted = catch_interrupt()?;

    let fill = || driver.run("storing", &workload.fill(), Pace::UNTIL_DONE, &interrupted);
    let filled = (!args.no_fill).then(fill).transpose()?.map(|outcome| outcome.tally);
    let measured = filled.as_ref().map_or(Ok(()), |tally| tally.check("storing"));
    let measured = measured.and_then(|()| {
        ensure!(!interrupted.load(Relaxed), "interrupted before anything was measured");
        measure(args, &driver, &workload, &interrupted)
    });
    if args.keep {
        return measured;
    }
    let cleaning = workload.clean(filled.as_ref().map(Tally::requests));
    let cleaned = driver.run("deleting", &cleaning, Pace::UNTIL_DONE, &AtomicBool::new(false));
    measured.and(cleaned?.tally.check("deleting what was stored"))
}

fn measure(
    args: &Args,
    driver: &Driver,
    workload: &Workload,
    interrupted: &AtomicBool,
) -> anyhow::Result<()> {
    let mut outcome = driver.run("measuring", workload, args.pace(), interrupted)?;
    for (request, waited, count) in args.pace().backlog(&outcome) {
        outcome.tally.count_unsent(args.mix.pick(request), waited, count);
    }
    let sample =
        driver.run("reading back", &workload.sample(), Pace::UNTIL_DONE, interrupted)?.tally;
    let verdict = outcome.tally.check("measuring").and(sample.check("reading back"));
    let report = Report::new(args, driver.target.to_string(), &outcome, verdict.as_ref().err());
    Output::new().print(&if args.json {
        Output::json(&report)? + "\n"
    } else {
        report.render()
    })?;
    ensure!(outcome.tally.requests() > 0 || args.seconds.is_zero(), "nothing was measured");
    verdict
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
