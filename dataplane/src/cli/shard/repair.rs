//! `spinetail shard repair`.

use std::time::Duration;

use anyhow::ensure;
use spinetail::telemetry::text::pluralize;
use spinetail_protocol::shard::merge_ranges;
use spinetail_sharder::plan::{Repair, overlaps};

use super::print::print_ranges;
use super::target::Target;
use crate::cli::common::args::Format;

const ACTION: &str = "repair";

#[derive(clap::Args)]
#[command(
    after_help = "A gap goes to a neighbour. Of overlapping shards, those with the most rows stay, and the `shard` job
moves the others' rows into them. Every primary must answer. Exits with 1 if a fault has to wait.

Example:
  spinetail shard repair AUTH_test/photos --dry-run"
)]
pub(crate) struct Args {
    #[command(flatten)]
    target: Target,
    /// Leave younger ranges alone, since the sharders may still be at work on them
    #[arg(long, value_name = "SECONDS", default_value_t = 4 * 3600)]
    min_shard_age: u64,
    /// Show the ranges that would change, and change nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    format: Format,
}

pub(super) async fn run(
    Args { target, min_shard_age, dry_run, format }: Args,
) -> anyhow::Result<()> {
    let container = target.read(ACTION).await?;
    let repair = container.plan_repair(Duration::from_secs(min_shard_age));
    let Repair { changed, postponed } = repair.map_err(|error| target.explain(ACTION, &error))?;
    let ranges = pluralize(changed.len() as u64, "range");
    let name = &target.name;
    let summary = if !container.has_faults() {
        format!("{name} has no gaps and no overlaps.")
    } else if changed.is_empty() {
        format!("No range of {name} can be changed now.")
    } else if dry_run {
        format!("{ranges} of {name} would change. Nothing was changed.")
    } else {
        container.apply(&changed).await.map_err(|error| target.explain(ACTION, &error))?;
        format!("Changed {ranges} of {name}. `spinetail shard show` follows the sharders.")
    };
    print_ranges(&changed, &summary, format.json)?;
    postponed.iter().for_each(|fault| print_error!("{fault}"));
    let afterwards = merge_ranges(container.others.iter().cloned().chain(changed));
    ensure!(
        postponed.is_empty() && overlaps(&afterwards).is_empty(),
        "not everything can be repaired now; let the `shard` job run and try again, with a lower \
         --min-shard-age if ranges are too new"
    );
    Ok(())
}
