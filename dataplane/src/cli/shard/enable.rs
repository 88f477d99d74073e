//! `spinetail shard enable`.

use std::time::Duration;

use anyhow::ensure;
use spinetail::telemetry::text::pluralize;
use spinetail_protocol::shard::ShardState;
use spinetail_runtime::clock;

use super::find::{SplitSizes, scan_bar};
use super::print::print_ranges;
use super::target::Target;
use crate::cli::common::args::Format;
use crate::cli::common::terminal::progress::progress_bar;

const ACTION: &str = "shard";
const POLL_INTERVAL: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
#[command(
    after_help = "It finds the ranges, and gives them to the container's primaries. The `shard` job does the rest,
while the container stays in use. If it is interrupted, run it again: it keeps the ranges that it finds there.

Example:
  spinetail shard enable AUTH_test/photos --wait"
)]
pub(crate) struct Args {
    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    sizes: SplitSizes,
    /// Show the ranges, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Show the sharders' progress until every range is cleaved
    #[arg(long, conflicts_with = "dry_run")]
    wait: bool,
    #[command(flatten)]
    format: Format,
}

pub(super) async fn run(Args { target, sizes, dry_run, wait, format }: Args) -> anyhow::Result<()> {
    let sizes = sizes.sizes()?;
    let container = target.read(ACTION).await?;
    for failure in container.failures() {
        print_error!(
            "warning: a primary did not answer, and will hear of this from its peers: {failure}"
        );
    }
    let bar = scan_bar(&container);
    let split = container.plan_split(&sizes, &|rows| bar.inc(rows)).await;
    drop(bar);
    let mut ranges = split.map_err(|error| target.explain(ACTION, &error))?;
    if !dry_run {
        container.apply(&ranges).await.map_err(|error| target.explain(ACTION, &error))?;
    }
    // The last is the container's own.
    ranges.pop();
    let shards = pluralize(ranges.len() as u64, "shard");
    let name = &target.name;
    let summary = match container.own_state() {
        ShardState::Sharding => format!("{name} is already being split, into {shards}."),
        _ if dry_run => format!("{name} would be split into {shards}. Nothing was changed."),
        _ => format!("{name} will be split into {shards}. `spinetail shard show` follows that."),
    };
    print_ranges(&ranges, &summary, format.json)?;
    if wait {
        await_cleaving(&target).await?;
        print_error!("{name} is sharded.");
    }
    Ok(())
}

async fn await_cleaving(target: &Target) -> anyhow::Result<()> {
    let bar = progress_bar(0, "cleaving {wide_bar} {pos}/{len} ranges in {elapsed}");
    loop {
        let container = target.read("follow the sharding of").await?;
        let state = container.own_state();
        if state != ShardState::Sharding {
            ensure!(
                state == ShardState::Sharded,
                "{} is no longer being split: it is {state}",
                target.name
            );
            return Ok(());
        }
        bar.set_length(container.shards().count() as u64);
        bar.set_position(
            container.shards().filter(|it| it.state >= ShardState::Cleaved).count() as u64
        );
        clock::sleep(POLL_INTERVAL).await;
    }
}
