//! `spinetail run`.

use spinetail::config::{Config, Job};
use spinetail::node::admin;

use crate::cli::common::terminal::output::Output;

pub(crate) fn run(config: &Config, job: Job) -> anyhow::Result<()> {
    let report = admin::run_job(config, job)?;
    let tally = report.tally();
    print_line!("{job}: {} done, {} failed", tally.done, tally.failed);
    if report.orphans > 0 {
        print_line!("orphans: {}", report.orphans);
    }
    for why in &report.skipped {
        print_line!("skipped: {}", Output::new().text(why));
    }
    anyhow::ensure!(
        report.items.failed == 0,
        "some items failed and will be tried again; the node's log says why"
    );
    anyhow::ensure!(report.skipped.is_empty(), "the pass is not whole, since work was skipped");
    Ok(())
}
