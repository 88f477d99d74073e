//! `spinetail quarantine list`. It reads metadata only, and changes nothing.

use std::sync::Arc;

use anyhow::ensure;
use serde::Serialize;
use spinetail::config::chosen_policies;
use spinetail::device::{Device, Devices};
use spinetail::telemetry::text::pluralize;
use spinetail_protocol::{HashSalt, NameHash};
use spinetail_ring::{Policy, Rings};
use spinetail_runtime::clock;
use spinetail_store::{QuarantineListing, QuarantinedObject, StoreError};

use super::selection::SelectionArgs;
use crate::cli::common::args::ConfFiles;
use crate::cli::common::terminal::output::Output;
use crate::cli::common::terminal::table::{NONE, Table, number, or_none, span};

/// A longer list is printed as several tables.
const ROWS_PER_TABLE: usize = 1000;

#[derive(clap::Args)]
#[command(
    after_help = "It reads no content; `spinetail quarantine restore --dry-run` verifies that.\n\n\
    Example:\n  spinetail quarantine list --device sdb1 /etc/swift/object-server.conf"
)]
pub(crate) struct Args {
    #[command(flatten)]
    selection: SelectionArgs,
    /// Print JSON: an object on each line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    files: ConfFiles,
}

#[derive(Serialize)]
struct Row<'a> {
    device: &'a str,
    policy: &'a str,
    hash: String,
    name: Option<String>,
    /// As Swift names their files, oldest first.
    versions: Vec<String>,
    bytes: Option<u64>,
    /// Since the device last had it in service.
    away_seconds: u64,
    path: String,
    /// What is wrong with its metadata.
    problem: Option<String>,
}

#[derive(Default)]
struct Totals {
    objects: u64,
    other_entries: u64,
    unreadable: u64,
}

pub(super) fn run(args: &Args) -> anyhow::Result<()> {
    let config = args.files.load()?;
    let rings = Arc::new(Rings::load(&config.swift_dir)?);
    let policies = chosen_policies(rings.conf(), args.selection.policy.as_deref())?;
    let salt = &rings.conf().salt;
    let mut lister = Lister {
        args,
        salt,
        only: args.selection.selection().hash(salt)?,
        totals: Totals::default(),
    };
    for device in
        args.selection.selection().devices(&Devices::new(rings.clone()), config.object_server()?)?
    {
        policies.iter().try_for_each(|policy| lister.list(&device, policy))?;
    }
    let Totals { objects, other_entries, unreadable } = lister.totals;
    if !args.json {
        print_line!("{} in quarantine", pluralize(objects, "object"));
        if other_entries > 0 {
            print_line!(
                "Not listed: {}, such as container updates",
                pluralize(other_entries, "other file")
            );
        }
    }
    ensure!(unreadable == 0, "not all of the quarantine could be read");
    Ok(())
}

struct Lister<'a> {
    args: &'a Args,
    salt: &'a HashSalt,
    only: Option<NameHash>,
    totals: Totals,
}

impl Lister<'_> {
    fn list(&mut self, device: &Device, policy: &Policy) -> anyhow::Result<()> {
        let listing = QuarantineListing::read(&device.path, policy);
        let Some(listing) = self.unless_unreadable(listing) else { return Ok(()) };
        self.totals.other_entries += listing.other_entries;
        let mut rows = Vec::new();
        for object in listing.into_objects(self.only) {
            let Some(object) = self.unless_unreadable(object) else { continue };
            self.totals.objects += 1;
            rows.push(Row::new(device, policy, &object, self.salt));
            if rows.len() == ROWS_PER_TABLE {
                self.print(std::mem::take(&mut rows))?;
            }
        }
        self.print(rows)
    }

    fn unless_unreadable<T>(&mut self, read: Result<T, StoreError>) -> Option<T> {
        if let Err(error) = &read {
            print_error!("spinetail: {error}");
            self.totals.unreadable += 1;
        }
        read.ok()
    }

    fn print(&self, rows: Vec<Row<'_>>) -> anyhow::Result<()> {
        let output = Output::new();
        if self.args.json {
            return rows.iter().try_for_each(|row| output.print(&(Output::json(row)? + "\n")));
        }
        let words = ["DEVICE", "POLICY", "HASH", "NAME", "VERSIONS", "PROBLEM"];
        let mut table = Table::new(&words, &["BYTES", "AWAY"]);
        for row in rows {
            table.push([
                row.device.into(),
                row.policy.into(),
                row.hash,
                row.name.unwrap_or(NONE.into()),
                row.versions.join(" "),
                row.problem.unwrap_or(NONE.into()),
                or_none(row.bytes, number),
                span(row.away_seconds as f64),
            ]);
        }
        output.print(&table.render())
    }
}

impl<'a> Row<'a> {
    fn new(
        device: &'a Device,
        policy: &'a Policy,
        quarantined: &QuarantinedObject,
        salt: &HashSalt,
    ) -> Self {
        let name = quarantined.name();
        let object = quarantined.object();
        let problem = match &object {
            Err(StoreError::Damaged(why)) => Some(why.clone()),
            Err(error) => Some(error.to_string()),
            Ok(_) if name.as_ref().is_some_and(|name| name.hash(salt) != quarantined.hash) => {
                Some("its name has another hash".into())
            }
            Ok(_) => None,
        };
        Self {
            device: device.name.as_str(),
            policy: &policy.name,
            hash: quarantined.hash.to_string(),
            name: name.map(|name| name.as_str()[1..].into()),
            versions: quarantined.current_versions(&[]).iter().map(ToString::to_string).collect(),
            bytes: object.ok().flatten().map(|object| object.length),
            away_seconds: clock::now().since(quarantined.in_service_at).as_secs(),
            path: quarantined.path.to_string_lossy().into(),
            problem,
        }
    }
}
