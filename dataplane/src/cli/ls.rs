//! `spinetail ls`.

use serde::Serialize;
use serde::de::DeserializeOwned;
use spinetail_client::{ContainerEntry, Entry, ListOptions, Listing, ObjectEntry};

use crate::cli::common::args::ReadOptions;
use crate::cli::common::args::name::Name;
use crate::cli::common::terminal::output::Output;
use crate::cli::common::terminal::table::iso_seconds;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  spinetail ls AUTH_test
  spinetail ls -l --delimiter / AUTH_test/photos/2026/")]
pub(crate) struct Args {
    /// What to list, and how the names must start
    #[arg(value_name = "ACCOUNT[/CONTAINER[/PREFIX]]")]
    name: Name,
    /// Add bytes and the time in UTC; for containers, objects and the policy too
    #[arg(long, short, conflicts_with = "json")]
    long: bool,
    /// Print a JSON array, as Swift's listings have it
    #[arg(long)]
    json: bool,
    /// Show names only as far as this text, like folders
    #[arg(long, short, value_name = "TEXT")]
    delimiter: Option<String>,
    /// Start after this name
    #[arg(long, value_name = "NAME")]
    marker: Option<String>,
    /// Stop before this name
    #[arg(long, value_name = "NAME")]
    end_marker: Option<String>,
    /// List from the last name to the first
    #[arg(long, short)]
    reverse: bool,
    /// Stop after this many names
    #[arg(long, value_name = "COUNT")]
    limit: Option<usize>,
    #[command(flatten)]
    reading: ReadOptions,
}

trait Details: Serialize + DeserializeOwned {
    /// The columns of `--long`, or as many spaces for a subdir.
    fn columns(details: Option<&Self>) -> String;
}

impl Details for ObjectEntry {
    fn columns(details: Option<&Self>) -> String {
        let cells = details.map(|it| [it.bytes.to_string(), iso_seconds(it.last_modified)]);
        let [bytes, time] = cells.unwrap_or_default();
        format!("{bytes:>12}  {time:19}  ")
    }
}

impl Details for ContainerEntry {
    fn columns(details: Option<&Self>) -> String {
        let cells = details.map(|it| {
            let policy = it.storage_policy.clone().unwrap_or("-".into());
            [it.count.to_string(), it.bytes.to_string(), iso_seconds(it.last_modified), policy]
        });
        let [objects, bytes, time, policy] = cells.unwrap_or_default();
        format!("{objects:>10}  {bytes:>15}  {time:19}  {policy:12}  ")
    }
}

pub(super) async fn run(args: Args) -> anyhow::Result<()> {
    let client = args.reading.client()?;
    let name = &args.name;
    let options = ListOptions {
        prefix: name.object.clone(),
        delimiter: args.delimiter.clone().unwrap_or_default(),
        marker: args.marker.clone().unwrap_or_default(),
        end_marker: args.end_marker.clone().unwrap_or_default(),
        page_size: args.limit,
        ..ListOptions::default()
    };
    let failed = |error| name.listing().explain("list", &error);
    if name.container.is_empty() {
        let listing = client.account(&name.account).and_then(|account| account.list(options));
        print(&args, listing.map_err(failed)?).await
    } else {
        let container = client.container(&name.account, &name.container);
        print(&args, container.and_then(|container| container.list(options)).map_err(failed)?).await
    }
}

async fn print<T: Details>(args: &Args, listing: Listing<T>) -> anyhow::Result<()> {
    let mut listing = if args.reverse { listing.reversed() } else { listing };
    let output = Output::new();
    let limit = args.limit.unwrap_or(usize::MAX);
    let mut printed = 0;
    let failed = |error| args.name.listing().explain("list", &error);
    while printed < limit
        && let Some(page) = listing.next_page().await.map_err(failed)?
    {
        let mut text = String::new();
        for entry in page.iter().take(limit - printed) {
            if args.json {
                text.extend([if printed == 0 { "[\n" } else { ",\n" }, &Output::json(entry)?]);
            } else {
                text.extend([&output.text(&line(entry, args.long)), "\n"]);
            }
            printed += 1;
        }
        output.print(&text)?;
    }
    match printed {
        _ if !args.json => Ok(()),
        0 => output.print("[]\n"),
        _ => output.print("\n]\n"),
    }
}

fn line<T: Details>(entry: &Entry<T>, is_long: bool) -> String {
    let columns = match entry {
        _ if !is_long => String::new(),
        Entry::Item { details, .. } => T::columns(Some(details)),
        Entry::Subdir { .. } => T::columns(None),
    };
    columns + entry.name()
}
