//! A device's objects, under each policy and in either engine.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;
use spinetail::config::chosen_policies;
use spinetail_protocol::NameHash;
use spinetail_ring::{EngineKind, Policy, RingId};
use spinetail_runtime::clock;
use spinetail_store::{InspectedObject, Inspection, PartPower, StoreError, count_pendings};

use super::{Job, header_lines, header_map};
use crate::cli::args::name::Name;
use crate::cli::terminal::table::{NONE, Table, bytes, number};

/// One policy in one engine.
#[derive(Clone, Copy)]
struct Shelf<'a>(&'a Policy, EngineKind);

/// The policy's own engine comes first. The other has something only before `spinetail convert`.
fn shelves<'a>(job: &Job<'a>) -> anyhow::Result<Vec<Shelf<'a>>> {
    let policies = chosen_policies(job.rings.conf(), job.args.policy.as_deref())?;
    let both = |policy: &'a Policy| {
        let other =
            if policy.engine == EngineKind::Fs { EngineKind::Packed } else { EngineKind::Fs };
        [Shelf(policy, policy.engine), Shelf(policy, other)]
    };
    Ok(policies.into_iter().flat_map(both).collect())
}

impl Shelf<'_> {
    fn engine(self) -> String {
        format!("{:?}", self.1).to_lowercase()
    }

    fn visit(
        self,
        job: &Job<'_>,
        hash: Option<NameHash>,
        visit: impl FnMut(InspectedObject<'_>) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let Self(policy, engine) = self;
        let device = &job.args.device;
        let partition = job.args.partition;
        let power =
            job.rings.ring(RingId::Object(policy.index)).ok().map(|ring| PartPower::of(&ring));
        match (Inspection { device, policy, power, partition, hash }).run(engine, visit) {
            Ok(damaged) => damaged.iter().for_each(|number| {
                job.complain(format_args!(
                    "volume {number} of policy {} is damaged, and what it lost is not shown",
                    policy.name
                ))
            }),
            Err(error) => job.complain(error.downcast::<StoreError>()?),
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

pub(super) fn totals(job: &Job<'_>) -> anyhow::Result<Vec<Totals>> {
    let mut all = Vec::new();
    for shelf @ Shelf(policy, engine) in shelves(job)? {
        let mut sum = Totals::default();
        let mut partitions = BTreeSet::new();
        shelf.visit(job, None, |exhibit| {
            let resolution = exhibit.resolution();
            partitions.insert(exhibit.partition);
            sum.objects += u64::from(resolution.data.is_some());
            sum.tombstones += u64::from(resolution.tombstone.is_some());
            sum.bytes += exhibit.versions.iter().map(|(_, length)| length).sum::<u64>();
            Ok(())
        })?;
        if engine == policy.engine {
            let counted = count_pendings(&job.args.device, policy.index);
            sum.pending_updates = counted.map_err(|error| job.complain(error)).unwrap_or(0);
        } else if partitions.is_empty() {
            continue;
        }
        all.push(Totals {
            policy: policy.name.clone(),
            engine: shelf.engine(),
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
    fn read(job: &Job<'_>, shelf: Shelf<'_>, exhibit: &InspectedObject<'_>) -> Self {
        let resolution = exhibit.resolution();
        let read = || match (exhibit.object()?, exhibit.versions.last()) {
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
                let stored = version.map(|version| exhibit.metadata(version)).transpose()?;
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
            job.complain(format_args!("{} is {state}: {why}", exhibit.hash));
            (state, None, BTreeMap::new())
        });
        Self {
            name: name.map(|name| name.as_str()[1..].into()),
            state,
            policy: shelf.0.name.clone(),
            engine: shelf.engine(),
            partition: exhibit.partition.0,
            hash: exhibit.hash.to_string(),
            bytes: exhibit.versions.iter().map(|(_, length)| length).sum(),
            versions: exhibit.versions.iter().map(|(version, _)| version.to_string()).collect(),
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
        let place = format!("policy {policy} ({engine}), partition {partition}, hash {hash}");
        let versions = format!("versions {}", self.versions.join(", "));
        [title, place, versions].into_iter().chain(header_lines(&self.metadata)).collect()
    }
}

fn print_each(
    job: &Job<'_>,
    hash: Option<NameHash>,
    lines: fn(&Item) -> Vec<String>,
) -> anyhow::Result<()> {
    shelves(job)?.into_iter().try_for_each(|shelf| {
        shelf.visit(job, hash, |exhibit| {
            let item = Item::read(job, shelf, &exhibit);
            job.print(&item, || lines(&item))
        })
    })
}

pub(super) fn list(job: &Job<'_>) -> anyhow::Result<()> {
    print_each(job, None, |item| vec![item.line()])
}

pub(super) fn show(job: &Job<'_>, name: &Name) -> anyhow::Result<()> {
    print_each(job, Some(job.rings.conf().salt.hash(&[&name.path()])), Item::details)
}
