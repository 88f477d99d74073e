//! `spinetail inspect`: reads a device's own files.

mod listings;
mod objects;

use std::cell::Cell;
use std::collections::BTreeMap;
use std::fmt::Display;
use std::path::{Path, PathBuf};

use anyhow::ensure;
use serde::Serialize;
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::{Headers, Partition};
use spinetail_ring::Rings;
use spinetail_store::count_quarantined;

use crate::cli::args::Cluster;
use crate::cli::args::name::{self, Name};
use crate::cli::terminal::output::Output;
use crate::cli::terminal::table::{Table, number};
use crate::cli::verdict::Verdict;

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
const LISTING_TIERS: [Tier; 2] = [Tier::Account, Tier::Container];

#[derive(clap::Args)]
#[command(
    after_help = "Without --objects, --listings or --name it prints totals. Exits with 3 if \
    something is damaged or can't be read; with 4 if the device has nothing under --name.\n\n\
    Examples:\n  spinetail inspect /srv/node/d1\n  spinetail inspect /srv/node/d1 --name AUTH_test/photos/cat.jpg"
)]
pub(crate) struct Args {
    /// The device's directory
    device: PathBuf,
    /// List every object and tombstone
    #[arg(long, group = "subject")]
    objects: bool,
    /// List every account and container
    #[arg(long, group = "subject")]
    listings: bool,
    /// Show one object's versions and metadata, or one listing's metadata and rows
    #[arg(long, group = "subject", value_name = name::ANY)]
    name: Option<Name>,
    /// Only the objects of this storage policy
    #[arg(long, value_name = "NAME", conflicts_with = "listings")]
    policy: Option<String>,
    /// Only this partition
    #[arg(long, value_name = "NUMBER")]
    partition: Option<Partition>,
    /// Print JSON: an object on each line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    cluster: Cluster,
}

struct Job<'a> {
    args: &'a Args,
    rings: &'a Rings,
    output: Output,
    has_trouble: Cell<bool>,
    has_printed: Cell<bool>,
}

pub(super) fn run(args: &Args) -> anyhow::Result<Verdict> {
    check_device(&args.device)?;
    // A packed policy's volumes are all open at once.
    spinetail_runtime::raise_file_limit();
    let client = args.cluster.client()?;
    let has_trouble = Default::default();
    let has_printed = Default::default();
    let job = Job { args, rings: client.rings(), output: Output::new(), has_trouble, has_printed };
    match &args.name {
        Some(name) if name.object.is_empty() => listings::show(&job, name)?,
        Some(name) => objects::show(&job, name)?,
        None if args.objects => objects::list(&job)?,
        None if args.listings => listings::list(&job)?,
        None => summarize(&job)?,
    }
    Ok(match &args.name {
        _ if job.has_trouble.get() => Verdict::Trouble,
        Some(name) if !job.has_printed.get() => {
            complain!(
                "spinetail: {:?} has nothing of {name}; `spinetail locate` shows where it belongs",
                args.device
            );
            Verdict::Absent
        }
        _ => Verdict::Sound,
    })
}

fn check_device(device: &Path) -> anyhow::Result<()> {
    const MEND: &str = "name one device's directory, such as /srv/node/d1";
    let entries = device
        .read_dir()
        .map_err(|error| anyhow::anyhow!("can't read {device:?}: {error}; {MEND}"))?;
    let names = entries.flatten().map(|entry| entry.file_name().to_string_lossy().into_owned());
    let names: Vec<_> =
        names.filter(|name| !name.starts_with('.') && name != "lost+found").collect();
    let is_ours = |name: &String| LAYOUT.iter().any(|start| name.starts_with(start));
    ensure!(
        names.is_empty() || names.iter().any(is_ours),
        "{device:?} is not laid out as a device; {MEND}"
    );
    Ok(())
}

fn summarize(job: &Job<'_>) -> anyhow::Result<()> {
    let policies = objects::totals(job)?;
    let listings = listings::totals(job)?;
    let quarantined = count_quarantined(&job.args.device).map_err(|error| job.complain(error));
    let quarantined = BTreeMap::from_iter(quarantined.unwrap_or_default());
    let mut quarantine = Table::new(&["QUARANTINED"], &["ENTRIES"]);
    quarantined.iter().for_each(|(kind, count)| quarantine.push([kind.clone(), number(count)]));
    let tables = [objects::table(&policies), listings::table(&listings), quarantine];
    let totals =
        serde_json::json!({"policies": policies, "listings": listings, "quarantined": quarantined});
    if job.args.json {
        return job.print(&totals, Vec::new);
    }
    let mut text = tables.iter().map(Table::render).collect::<String>();
    if ["accounts", "containers"].iter().any(|name| job.args.device.join(name).exists()) {
        text += "\nSwift's SQLite databases in accounts/ and containers/ are not counted.\n";
    }
    job.output.print(text.trim_start())
}

impl Job<'_> {
    /// One thing that can't be read must not hide the rest.
    fn complain(&self, problem: impl Display) {
        self.has_trouble.set(true);
        complain!("spinetail: {}", self.output.text(&problem.to_string()));
    }

    /// Prints `item` as a line of JSON, or else its `lines`.
    fn print(
        &self,
        item: &impl Serialize,
        lines: impl FnOnce() -> Vec<String>,
    ) -> anyhow::Result<()> {
        self.has_printed.set(true);
        self.output.print(&if self.args.json {
            Output::json(item)? + "\n"
        } else {
            lines().iter().map(|line| self.output.text(line).into_owned() + "\n").collect()
        })
    }
}

fn header_map(headers: &Headers) -> BTreeMap<String, String> {
    let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
    headers.iter().map(|(name, value)| (text(name), text(value))).collect()
}

fn header_lines(headers: &BTreeMap<String, String>) -> impl Iterator<Item = String> {
    headers.iter().map(|(name, value)| format!("  {name}: {value}"))
}

#[cfg(test)]
mod tests {
    use spinetail::device::fence::Fence;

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
