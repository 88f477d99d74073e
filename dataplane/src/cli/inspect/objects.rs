//! A device's objects, under each policy and in either engine.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;
use spinetail::config::chosen_policies;
use spinetail_protocol::NameHash;
use spinetail_ring::{EngineKind, Policy, RingId};
use spinetail_runtime::clock;
use spinetail_store::{InspectedObject, Inspection, PartPower, StoreError, count_pendings};

use super::context::{Context, header_lines, header_map};
use crate::cli::common::args::name::Name;
use crate::cli::common::terminal::table::{NONE, Table, bytes, number};

/// One policy in one engine.
#[derive(Clone, Copy)]
struct PolicyEngine<'a>(&'a Policy, EngineKind);

/// The policy's own engine comes first. The other has something only before `spinetail convert`.
fn stores<'a>(context: &Context<'a>) -> anyhow::Result<Vec<PolicyEngine<'a>>> {
    let policies = chosen_policies(context.rings.conf(), context.args.policy.as_deref())?;
    let both = |policy: &'a Policy| {
        let other =
            if policy.engine == EngineKind::Fs { EngineKind::Packed } else { EngineKind::Fs };
        [PolicyEngine(policy, policy.engine), PolicyEngine(policy, other)]
    };
    Ok(policies.into_iter().flat_map(both).collect())
}

impl PolicyEngine<'_> {
    fn engine(self) -> String {
        format!("{:?}", self.1).to_lowercase()
    }

    fn visit(
        self,
        context: &Context<'_>,
        hash: Option<NameHash>,
        visit: impl FnMut(InspectedObject<'_>) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let Self(policy, engine) = self;
        let device = &context.args.device;
        let partition = context.args.partition;
        let power =
            context.rings.ring(RingId::Object(policy.index)).ok().map(|ring| PartPower::of(&ring));
        match (Inspection { device, policy, power, partition, hash }).run(engine, visit) {
            Ok(damaged) => damaged.iter().for_each(|number| {
                context.report_problem(format_args!(
                    "volume {number} of policy {} is damaged, and what it lost is not shown",
                    policy.name
                ))
            }),
            Err(error) => context.report_problem(error.downcast::<StoreError>()?),
        }
        Ok(())
    }
}

#[derive(Default, Serialize)]
pub(super) struct Totals {
    policy: String,
    engine: String,
    partitions: usize,
    /// Replicas or fragment archives, expired ones included.
    objects: u64,
    bytes: u64,
    tombstones: u64,
    pending_updates: u64,
}

pub(super) fn totals(context: &Context<'_>) -> anyhow::Result<Vec<Totals>> {
    let mut all = Vec::new();
    for store @ PolicyEngine(policy, engine) in stores(context)? {
        let mut sum = Totals::default();
        let mut partitions = BTreeSet::new();
        store.visit(context, None, |inspected| {
            let resolution = inspected.resolution();
            partitions.insert(inspected.partition);
            sum.objects += u64::from(resolution.data.is_some());
            sum.tombstones += u64::from(resolution.tombstone.is_some());
            sum.bytes += inspected.versions.iter().map(|(_, length)| length).sum::<u64>();
            Ok(())
        })?;
        if engine == policy.engine {
            let counted = count_pendings(&context.args.device, policy.index);
            sum.pending_updates =
                counted.map_err(|error| context.report_problem(error)).unwrap_or(0);
        } else if partitions.is_empty() {
            continue;
        }
        all.push(Totals {
            policy: policy.name.clone(),
            engine: store.engine(),
            partitions: partitions.len(),
            ..sum
        });
    }
    Ok(all)
}

pub(super) fn table(totals: &[Totals]) -> Table {
    let mut table = Table::new(
        &["POLICY", "ENGINE"],
        &["PARTITIONS", "OBJECTS", "SIZE", "TOMBSTONES", "PENDING UPDATES"],
    );
    for it in totals {
        let figures = [
            number(it.partitions),
            number(it.objects),
            bytes(it.bytes),
            number(it.tombstones),
            number(it.pending_updates),
        ];
        table.push([it.policy.clone(), it.engine.clone()].into_iter().chain(figures));
    }
    table
}

#[derive(Serialize)]
struct Item {
    name: Option<String>,
    state: &'static str,
    policy: String,
    engine: String,
    partition: u32,
    hash: String,
    bytes: u64,
    /// As Swift names their files.
    versions: Vec<String>,
    metadata: BTreeMap<String, String>,
}

impl Item {
    fn read(
        context: &Context<'_>,
        store: PolicyEngine<'_>,
        inspected: &InspectedObject<'_>,
    ) -> Self {
        let resolution = inspected.resolution();
        let read = || match (inspected.object()?, inspected.versions.last()) {
            (Some(object), _) => {
                let state = match object.durable_timestamp {
                    durable if durable != Some(object.data.timestamp) => "uncommitted",
                    _ if object.is_expired(clock::now()) => "expired",
                    _ => "present",
                };
                Ok((state, Some(object.name.clone()), header_map(object.headers())))
            }
            (None, newest) => {
                let version = resolution.tombstone.or(newest.map(|(version, _)| *version));
                let stored = version.map(|version| inspected.metadata(version)).transpose()?;
                let state = if resolution.tombstone.is_some() { "deleted" } else { "incomplete" };
                let metadata =
                    stored.as_ref().map(|it| header_map(&it.headers)).unwrap_or_default();
                Ok((state, stored.map(|it| it.name), metadata))
            }
        };
        let (state, name, metadata) = read().unwrap_or_else(|error| {
            let (state, why) = match error {
                StoreError::Io { source, .. } if source.kind() == std::io::ErrorKind::NotFound => {
                    return ("changing", None, BTreeMap::new());
                }
                // The usual wording says that it has been quarantined.
                StoreError::Damaged(why) => ("damaged", why),
                error => ("unreadable", error.to_string()),
            };
            context.report_problem(format_args!("{} is {state}: {why}", inspected.hash));
            (state, None, BTreeMap::new())
        });
        Self {
            name: name.map(|name| name.as_str()[1..].into()),
            state,
            policy: store.0.name.clone(),
            engine: store.engine(),
            partition: inspected.partition.0,
            hash: inspected.hash.to_string(),
            bytes: inspected.versions.iter().map(|(_, length)| length).sum(),
            versions: inspected.versions.iter().map(|(version, _)| version.to_string()).collect(),
            metadata,
        }
    }

    fn line(&self) -> String {
        let Self { policy, partition, hash, state, bytes, .. } = self;
        format!(
            "{policy:12} {partition:>7} {hash} {state:11} {bytes:>11} {}",
            self.name.as_deref().unwrap_or(NONE)
        )
    }

    fn details(&self) -> Vec<String> {
        let Self { policy, engine, partition, hash, state, .. } = self;
        let title = format!("{} is {state}", self.name.as_deref().unwrap_or(hash));
        let location = format!("policy {policy} ({engine}), partition {partition}, hash {hash}");
        let versions = format!("versions {}", self.versions.join(", "));
        [title, location, versions].into_iter().chain(header_lines(&self.metadata)).collect()
    }
}

fn print_each(
    context: &Context<'_>,
    hash: Option<NameHash>,
    lines: fn(&Item) -> Vec<String>,
) -> anyhow::Result<()> {
    stores(context)?.into_iter().try_for_each(|store| {
        store.visit(context, hash, |inspected| {
            let item = Item::read(context, store, &inspected);
            context.print(&item, || lines(&item))
        })
    })
}

pub(super) fn list(context: &Context<'_>) -> anyhow::Result<()> {
    print_each(context, None, |item| vec![item.line()])
}

pub(super) fn show(context: &Context<'_>, name: &Name) -> anyhow::Result<()> {
    print_each(context, Some(context.rings.conf().salt.hash(&[&name.path()])), Item::details)
}
