//! `spinetail shard show`.

use anyhow::ensure;
use serde_json::{Value, json};
use spinetail::telemetry::text::pluralize;
use spinetail_protocol::shard::{Bounds, ShardRange, ShardState};
use spinetail_sharder::manage::{ContainerRanges, Primary};
use spinetail_sharder::plan::overlaps;

use super::print::range_table;
use super::target::Target;
use crate::cli::common::terminal::output::Output;
use crate::cli::common::terminal::table::{Table, number, or_none};

#[derive(clap::Args)]
#[command(
    after_help = "Exits with 1 if the ranges have a gap or overlap, or if most primaries don't answer.

Example:
  spinetail shard show AUTH_test/photos"
)]
pub(crate) struct Args {
    #[command(flatten)]
    target: Target,
    /// Show the deleted ranges too
    #[arg(long)]
    deleted: bool,
    /// Print a JSON object
    #[arg(long)]
    json: bool,
}

pub(super) async fn run(Args { target, deleted, json }: Args) -> anyhow::Result<()> {
    let container = target.read("show").await?;
    let ranges: Vec<_> = container.others.iter().filter(|it| deleted || !it.is_deleted).collect();
    let text = if json {
        Output::json(&as_json(&container, &ranges))? + "\n"
    } else {
        as_text(&container, &ranges)
    };
    Output::new().print(&text)?;
    let root = container.root.as_ref().unwrap_or(&container.name);
    ensure!(
        !container.has_faults(),
        "the ranges have gaps or overlaps; run `spinetail shard repair` on {root}"
    );
    Ok(())
}

fn as_json(container: &ContainerRanges, ranges: &[&ShardRange]) -> Value {
    let replica = |Primary { device, answer }: &Primary| match answer {
        Ok(Some(it)) => json!({
            "device": device,
            "state": it.state.name(),
            "object_count": it.objects,
            "bytes_used": it.bytes,
            "ranges": it.ranges,
        }),
        Ok(None) => json!({"device": device, "state": "missing"}),
        Err(failure) => json!({"device": device, "state": "unknown", "error": failure.to_string()}),
    };
    let gap = |Bounds { lower, upper }| json!({"lower": lower, "upper": upper});
    let names = |pair: [&ShardRange; 2]| json!(pair.map(|range| &range.name));
    json!({
        "name": container.name.parts().join("/"),
        "root": container.root.as_ref().map(|root| root.parts().join("/")),
        "own_range": container.own,
        "replicas": Value::from_iter(container.primaries.iter().map(replica)),
        "ranges": ranges,
        "gaps": Value::from_iter(container.gaps().into_iter().map(gap)),
        "overlaps": Value::from_iter(overlaps(&container.others).into_iter().map(names)),
    })
}

fn as_text(container: &ContainerRanges, ranges: &[&ShardRange]) -> String {
    let mut replicas = Table::new(&["REPLICA", "STATE"], &["OBJECTS", "RANGES"]);
    for Primary { device, answer } in &container.primaries {
        let held = answer.as_ref().ok().copied().flatten();
        let absence = if answer.is_ok() { "missing" } else { "unknown" };
        replicas.push([
            device.clone(),
            held.map_or(absence, |it| it.state.name()).into(),
            or_none(held, |it| number(it.objects)),
            or_none(held, |it| number(it.ranges)),
        ]);
    }
    let mut notes = String::new();
    notes.extend(container.failures().map(|failure| format!("\nNo answer from {failure}")));
    for Bounds { lower, upper } in container.gaps() {
        notes += &format!("\nNo shard has the names from {lower:?} to {upper:?}.");
    }
    for [first, second] in overlaps(&container.others) {
        notes += &format!("\n{:?} overlaps {:?}.", second.name, first.name);
    }
    if !notes.is_empty() {
        notes.push('\n');
    }
    format!(
        "{}\n{}{}{notes}",
        headline(container),
        replicas.render(),
        range_table(ranges.iter().copied())
    )
}

fn headline(container: &ContainerRanges) -> String {
    let shards = container.shards().count() as u64;
    let cleaved = container.shards().filter(|range| range.state >= ShardState::Cleaved).count();
    let state = match container.own_state() {
        ShardState::Sharding => {
            format!("sharding: {cleaved} of {} cleaved", pluralize(shards, "range"))
        }
        state if container.root.is_some() => state.name().into(),
        ShardState::Sharded => format!("sharded into {}", pluralize(shards, "range")),
        _ if cleaved > 0 => "taking its rows back from its last shard".into(),
        _ => "not sharded".into(),
    };
    match (&container.root, &container.own) {
        (Some(root), Some(ShardRange { bounds: Bounds { lower, upper }, .. })) => {
            format!(
                "{} is a shard of {root}, from {lower:?} to {upper:?}. It is {state}.",
                container.name
            )
        }
        _ => format!("{} is {state}.", container.name),
    }
}
