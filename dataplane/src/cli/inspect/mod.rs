//! `spinetail inspect`: reads a device's own files.

mod args;
mod context;
mod listings;
mod objects;

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::ensure;
use spinetail_store::count_quarantined;

pub(crate) use self::args::Args;
use self::context::Context;
use crate::cli::common::terminal::output::Output;
use crate::cli::common::terminal::table::{Table, number};
use crate::cli::common::verdict::Verdict;

/// One of these starts the name of something on any device that has been used.
const LAYOUT: [&str; 9] = [
    "objects",
    "packed",
    "listings",
    "account",
    "containers",
    "async_pending",
    "quarantined",
    "tmp",
    "in-service",
];

pub(super) fn run(args: &Args) -> anyhow::Result<Verdict> {
    check_device(&args.device)?;
    // A packed policy's volumes are all open at once.
    spinetail_runtime::raise_file_limit();
    let client = args.cluster.client()?;
    let has_problem = Default::default();
    let has_printed = Default::default();
    let context =
        Context { args, rings: client.rings(), output: Output::new(), has_problem, has_printed };
    match &args.name {
        Some(name) if name.object.is_empty() => listings::show(&context, name)?,
        Some(name) => objects::show(&context, name)?,
        None if args.objects => objects::list(&context)?,
        None if args.listings => listings::list(&context)?,
        None => summarize(&context)?,
    }
    Ok(match &args.name {
        _ if context.has_problem.get() => Verdict::Problem,
        Some(name) if !context.has_printed.get() => {
            print_error!(
                "spinetail: {:?} has nothing of {name}; `spinetail locate` shows where it belongs",
                args.device
            );
            Verdict::Absent
        }
        _ => Verdict::Healthy,
    })
}

fn check_device(device: &Path) -> anyhow::Result<()> {
    const ADVICE: &str = "name one device's directory, such as /srv/node/d1";
    let entries = device
        .read_dir()
        .map_err(|error| anyhow::anyhow!("can't read {device:?}: {error}; {ADVICE}"))?;
    let names = entries.flatten().map(|entry| entry.file_name().to_string_lossy().into_owned());
    let names: Vec<_> =
        names.filter(|name| !name.starts_with('.') && name != "lost+found").collect();
    let is_ours = |name: &String| LAYOUT.iter().any(|start| name.starts_with(start));
    ensure!(
        names.is_empty() || names.iter().any(is_ours),
        "{device:?} is not laid out as a device; {ADVICE}"
    );
    Ok(())
}

fn summarize(context: &Context<'_>) -> anyhow::Result<()> {
    let policies = objects::totals(context)?;
    let listings = listings::totals(context)?;
    let quarantined =
        count_quarantined(&context.args.device).map_err(|error| context.report_problem(error));
    let quarantined = BTreeMap::from_iter(quarantined.unwrap_or_default());
    let mut quarantine = Table::new(&["QUARANTINED"], &["ENTRIES"]);
    quarantined.iter().for_each(|(kind, count)| quarantine.push([kind.clone(), number(count)]));
    let tables = [objects::table(&policies), listings::table(&listings), quarantine];
    let totals =
        serde_json::json!({"policies": policies, "listings": listings, "quarantined": quarantined});
    if context.args.json {
        return context.print(&totals, Vec::new);
    }
    let mut text = tables.iter().map(Table::render).collect::<String>();
    if ["accounts", "containers"].iter().any(|name| context.args.device.join(name).exists()) {
        text += "\nSwift's SQLite databases in accounts/ and containers/ are not counted.\n";
    }
    context.output.print(text.trim_start())
}

#[cfg(test)]
mod tests {
    use spinetail::device::fence::Fence;
    use spinetail_protocol::constraints::Tier;

    use super::*;

    #[test]
    fn a_device_that_has_served_no_listing_yet_is_a_device() {
        let device = tempfile::tempdir().unwrap();
        std::fs::write(device.path().join("notes"), "").unwrap();
        assert!(check_device(device.path()).is_err());
        Fence::new(device.path(), Tier::Container).lift().unwrap();
        check_device(device.path()).unwrap();
    }
}
