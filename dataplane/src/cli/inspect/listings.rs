//! A device's accounts and containers, and their rows.

use std::collections::BTreeMap;

use serde::Serialize;
use spinetail::telemetry::text::pluralize;
use spinetail_index::{Expiry, Fault, FeedEntry, FeedRow, Index, IndexError, Inspected, Inspector};
use spinetail_protocol::Timestamp;
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::shard::{self, ShardRange};
use spinetail_runtime::clock;

use super::context::{Context, header_lines, header_map};
use crate::cli::common::args::name::Name;
use crate::cli::common::terminal::table::{Table, bytes, number};

const LISTING_TIERS: [Tier; 2] = [Tier::Account, Tier::Container];

/// Runs `read` if the device has an index for `tier`.
fn with_index(
    context: &Context<'_>,
    tier: Tier,
    read: impl FnOnce(&mut Inspector) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let device = &context.args.device;
    if Index::exists(device, tier)
        && let Err(error) =
            Inspector::open(device, tier).map_err(Into::into).and_then(|mut it| read(&mut it))
    {
        match error.downcast()? {
            // The error's own advice is meant for a running node, so it is replaced.
            IndexError { path, fault: Fault::Failed(why) } => context.report_problem(format_args!(
                "can't read {path:?}: {why}; run this as the node's user, or check the device"
            )),
            error => context.report_problem(error),
        }
    }
    Ok(())
}

fn for_each_listing(
    context: &Context<'_>,
    inspector: &mut Inspector,
    mut visit: impl FnMut(Inspected) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let is_wanted =
        |it: &Inspected| context.args.partition.is_none_or(|wanted| wanted == it.address.partition);
    inspector
        .listings(clock::now(), |listing| if is_wanted(&listing) { visit(listing) } else { Ok(()) })
}

#[derive(Default, Serialize)]
pub(super) struct Totals {
    kind: &'static str,
    live: u64,
    deleted: u64,
    /// Those that are listed.
    rows: u64,
    bytes: u64,
}

pub(super) fn totals(context: &Context<'_>) -> anyhow::Result<Vec<Totals>> {
    let mut all = Vec::new();
    for tier in LISTING_TIERS.into_iter().filter(|_| context.args.policy.is_none()) {
        with_index(context, tier, |inspector| {
            let mut sum = Totals { kind: tier.name(), ..Totals::default() };
            for_each_listing(context, inspector, |listing| {
                let (rows, bytes) = own_totals(&listing);
                *if listing.summary.is_deleted { &mut sum.deleted } else { &mut sum.live } += 1;
                // Clients state the sizes that are summed here.
                sum.rows = sum.rows.saturating_add(rows);
                sum.bytes = sum.bytes.saturating_add(bytes);
                Ok(())
            })?;
            all.push(sum);
            Ok(())
        })?;
    }
    Ok(all)
}

pub(super) fn table(totals: &[Totals]) -> Table {
    let mut table = Table::new(&["LISTINGS"], &["LIVE", "DELETED", "ROWS", "SIZE LISTED"]);
    for it in totals {
        table.push([
            format!("{}s", it.kind),
            number(it.live),
            number(it.deleted),
            number(it.rows),
            bytes(it.bytes),
        ]);
    }
    table
}

#[derive(Serialize)]
struct Item {
    kind: &'static str,
    name: String,
    state: &'static str,
    partition: u32,
    hash: String,
    policy_index: Option<u32>,
    put_timestamp: String,
    delete_timestamp: Option<String>,
    rows: u64,
    bytes: u64,
    metadata: BTreeMap<String, String>,
    /// This replica's, for a container.
    sharding_state: Option<&'static str>,
    /// How many it has that are not deleted.
    shards: u64,
    /// A shard's, as `account/container`.
    root: Option<String>,
}

/// The rows and bytes that a listing itself has, without what its shards report.
fn own_totals(Inspected { address, summary, .. }: &Inspected) -> (u64, u64) {
    if address.tier == Tier::Account {
        return (summary.containers, summary.standing.bytes);
    }
    let own = summary.by_policy.iter().find(|(policy, _)| *policy == summary.standing.policy);
    own.map_or((0, 0), |(_, totals)| (totals.objects, totals.bytes))
}

impl Item {
    fn of(Inspected { address, account, container, summary, .. }: &Inspected) -> Self {
        let is_account = address.tier == Tier::Account;
        let standing = summary.standing;
        Self {
            kind: address.tier.name(),
            name: if is_account { account.clone() } else { format!("{account}/{container}") },
            state: if summary.is_deleted { "deleted" } else { "present" },
            partition: address.partition.0,
            hash: address.hash.to_string(),
            policy_index: (!is_account).then_some(standing.policy.0),
            put_timestamp: standing.put_at.to_string(),
            delete_timestamp: (!standing.deleted_at.is_zero())
                .then(|| standing.deleted_at.to_string()),
            rows: if is_account { summary.containers } else { standing.objects },
            bytes: standing.bytes,
            metadata: header_map(&summary.metadata),
            sharding_state: (!is_account).then(|| summary.sharding.state.name()),
            shards: summary.sharding.other_ranges,
            root: shard::root_of(&summary.metadata)
                .map(|(account, container)| format!("{account}/{container}")),
        }
    }

    fn line(&self) -> String {
        let Self { kind, partition, hash, state, rows, bytes, name, .. } = self;
        format!("{kind:9} {partition:>7} {hash} {state:7} {rows:>9} {bytes:>14} {name}")
    }

    fn details(&self) -> Vec<String> {
        let Self { name, state, partition, hash, put_timestamp, rows, bytes, .. } = self;
        let policy = self.policy_index.map_or(String::new(), |index| format!("policy {index}, "));
        let deleted =
            self.delete_timestamp.as_ref().map_or(String::new(), |it| format!(", deleted {it}"));
        let lines = [
            format!(
                "{name} is {state}, and lists {} with {}",
                pluralize(*rows, "row"),
                pluralize(*bytes, "byte")
            ),
            format!("{policy}partition {partition}, hash {hash}"),
            format!("put {put_timestamp}{deleted}"),
        ];
        let root = self.root.as_ref().map(|root| format!("a shard of {root}"));
        let sharding = self.sharding_state.filter(|state| self.shards > 0 || *state != "unsharded");
        let sharding = sharding.map(|state| {
            format!("this replica is {state}, with {}", pluralize(self.shards, "shard"))
        });
        lines.into_iter().chain(root).chain(sharding).chain(header_lines(&self.metadata)).collect()
    }
}

#[derive(Serialize)]
struct Range {
    kind: &'static str,
    #[serde(flatten)]
    range: ShardRange,
}

impl Range {
    fn line(&self) -> String {
        let ShardRange { name, bounds, object_count, bytes_used, .. } = &self.range;
        let state = if self.range.is_deleted { "deleted" } else { self.range.state.name() };
        format!(
            "range {state:9} {:>18} {bytes_used:>14} {name} above {:?} up to {:?}",
            pluralize(*object_count, "object"),
            bounds.lower,
            bounds.upper
        )
    }
}

#[derive(Serialize)]
struct Row {
    kind: &'static str,
    name: String,
    state: &'static str,
    timestamp: String,
    policy_index: u32,
    bytes: u64,
    /// A container's.
    objects: Option<u64>,
    /// An object's: a second, `"none"`, or null if it is unknown.
    expire_at: serde_json::Value,
}

impl Row {
    fn of(FeedEntry { name, row, .. }: FeedEntry, now: Timestamp) -> Self {
        let (is_deleted, time, policy, bytes, objects, expiry) = match row {
            FeedRow::Object(policy, row) => {
                (row.is_deleted, row.data_at, policy, row.size, None, row.expiry)
            }
            FeedRow::Container(row, _) => {
                let time = row.put_at.max(row.deleted_at);
                (row.is_deleted(), time, row.policy, row.bytes, Some(row.objects), Expiry::Unknown)
            }
        };
        let state = match expiry {
            _ if is_deleted => "deleted",
            Expiry::At(deadline) if deadline.has_passed(now) => "expired",
            _ => "present",
        };
        let expire_at = match expiry {
            Expiry::At(deadline) => deadline.secs().into(),
            Expiry::Never => spinetail_protocol::header::NO_DEADLINE.into(),
            Expiry::Unknown => serde_json::Value::Null,
        };
        Self {
            kind: "row",
            name,
            state,
            timestamp: time.to_string(),
            policy_index: policy.0,
            bytes,
            objects,
            expire_at,
        }
    }

    fn line(&self) -> String {
        let Self { name, state, timestamp, policy_index, bytes, .. } = self;
        let more = match (self.objects, self.expire_at.as_u64()) {
            (Some(count), _) => pluralize(count, "object"),
            (_, deadline) => deadline.map_or(String::new(), |secs| format!("expires {secs}")),
        };
        format!("{state:7} {timestamp} policy {policy_index} {bytes:>14} {more:>18} {name}")
    }
}

pub(super) fn list(context: &Context<'_>) -> anyhow::Result<()> {
    let print = |listing: Inspected| {
        let item = Item::of(&listing);
        context.print(&item, || vec![item.line()])
    };
    LISTING_TIERS
        .into_iter()
        .try_for_each(|tier| with_index(context, tier, |it| for_each_listing(context, it, print)))
}

/// A device may have the name in more than one partition.
pub(super) fn show(context: &Context<'_>, name: &Name) -> anyhow::Result<()> {
    let tier = if name.container.is_empty() { Tier::Account } else { Tier::Container };
    with_index(context, tier, |inspector| {
        let mut found = Vec::new();
        for_each_listing(context, inspector, |it| {
            found.extend(
                (it.account == name.account && it.container == name.container).then_some(it),
            );
            Ok(())
        })?;
        found.iter().try_for_each(|listing| {
            let item = Item::of(listing);
            context.print(&item, || item.details())?;
            inspector.shard_ranges(listing, |range| {
                let range = Range { kind: "shard_range", range };
                context.print(&range, || vec![range.line()])
            })?;
            inspector.rows(listing, |entry| {
                let row = Row::of(entry, clock::now());
                context.print(&row, || vec![row.line()])
            })
        })
    })
}
