//! `spinetail shard find`.

use anyhow::ensure;
use clap::value_parser;
use indicatif::ProgressBar;
use spinetail::telemetry::text::pluralize;
use spinetail_sharder::manage::ContainerRanges;
use spinetail_sharder::plan::Sizes;

use super::print::print_ranges;
use super::target::Target;
use crate::cli::common::args::Format;
use crate::cli::common::terminal::progress::progress_bar;

#[derive(clap::Args)]
#[command(after_help = "It lists the whole container once.

Example:
  spinetail shard find AUTH_test/photos --rows-per-shard 500000")]
pub(crate) struct Args {
    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    sizes: SplitSizes,
    #[command(flatten)]
    format: Format,
}

#[derive(clap::Args)]
pub(super) struct SplitSizes {
    /// How many objects each shard starts with
    #[arg(long, value_name = "ROWS", value_parser = value_parser!(u64).range(1..), default_value_t = Sizes::default().rows_per_shard)]
    rows_per_shard: u64,
    /// A last range with fewer objects joins the one before it [default: a fifth of --rows-per-shard]
    #[arg(long, value_name = "ROWS", value_parser = value_parser!(u64).range(1..))]
    minimum_shard_size: Option<u64>,
}

impl SplitSizes {
    pub(super) fn sizes(&self) -> anyhow::Result<Sizes> {
        let rows_per_shard = self.rows_per_shard;
        let minimum_shard_size =
            self.minimum_shard_size.unwrap_or(Sizes::default_minimum(rows_per_shard));
        ensure!(
            minimum_shard_size <= rows_per_shard,
            "--minimum-shard-size must not be above --rows-per-shard"
        );
        Ok(Sizes { rows_per_shard, minimum_shard_size, ..Sizes::default() })
    }
}

pub(super) fn scan_bar(container: &ContainerRanges) -> ProgressBar {
    let (objects, _) = container.totals();
    progress_bar(objects, "finding ranges {wide_bar} {human_pos}/{human_len} objects, {eta} left")
}

pub(super) async fn run(Args { target, sizes, format }: Args) -> anyhow::Result<()> {
    const ACTION: &str = "find ranges in";
    let sizes = sizes.sizes()?;
    let container = target.read(ACTION).await?;
    let bar = scan_bar(&container);
    let found = container.find(&sizes, &|rows| bar.inc(rows)).await;
    drop(bar);
    let found = found.map_err(|error| target.explain(ACTION, &error))?;
    let shards = pluralize(found.len() as u64, "shard");
    let summary =
        format!("{} would have {shards}. `spinetail shard enable` splits it.", target.name);
    print_ranges(&found, &summary, format.json)
}
