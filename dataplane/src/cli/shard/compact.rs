//! `spinetail shard compact`.

use std::num::NonZeroUsize;

use spinetail::telemetry::text::pluralize;
use spinetail_runtime::clock;
use spinetail_sharder::plan::Sizes;

use super::print::print_ranges;
use super::target::Target;
use crate::cli::common::args::Format;

const ACTION: &str = "compact";

#[derive(clap::Args)]
#[command(
    after_help = "A small shard gives its rows to the next one, and a last shard to the container itself. The `shard`
job moves the rows. Once it has, another run may find more. Every primary must answer.

Example:
  spinetail shard compact AUTH_test/photos --max-shrinking 10 --dry-run"
)]
pub(crate) struct Args {
    #[command(flatten)]
    target: Target,
    /// A shard with fewer rows, tombstones included, is small
    #[arg(long, value_name = "ROWS", default_value_t = Sizes::default().shrink_threshold)]
    shrink_threshold: u64,
    /// The most rows that a shard may end up with
    #[arg(long, value_name = "ROWS", default_value_t = Sizes::default().expansion_limit)]
    expansion_limit: u64,
    /// The most shards that join one other at once. With more than 1, a proxy's listings may be short meanwhile
    #[arg(long, value_name = "SHARDS", default_value = "1")]
    max_shrinking: NonZeroUsize,
    /// The most shards that take others in at once [default: no limit]
    #[arg(long, value_name = "SHARDS")]
    max_expanding: Option<NonZeroUsize>,
    /// Show the ranges that would change, and change nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    format: Format,
}

pub(super) async fn run(args: Args) -> anyhow::Result<()> {
    let target = &args.target;
    let sizes = Sizes {
        shrink_threshold: args.shrink_threshold,
        expansion_limit: args.expansion_limit,
        max_shrinking: Some(args.max_shrinking.get()),
        max_expanding: args.max_expanding.map(NonZeroUsize::get),
        ..Sizes::default()
    };
    let container = target.read(ACTION).await?;
    let compactions =
        container.plan_compactions(&sizes).map_err(|error| target.explain(ACTION, &error))?;
    let donors: usize = compactions.iter().map(|compaction| compaction.donors.len()).sum();
    let changed: Vec<_> = compactions.into_iter().flat_map(|it| it.begin(clock::now())).collect();
    let shards = pluralize(donors as u64, "shard");
    let name = &target.name;
    let summary = if changed.is_empty() {
        format!("{name} has no shards that can be joined now.")
    } else if args.dry_run {
        format!("{shards} of {name} would shrink. Nothing was changed.")
    } else {
        container.apply(&changed).await.map_err(|error| target.explain(ACTION, &error))?;
        format!("{shards} of {name} will shrink. `spinetail shard show` follows that.")
    };
    print_ranges(&changed, &summary, args.format.json)
}
