//! Background jobs. A job is what an operator names; it is made of chores, each of which has its
//! own interval and runs on one core, one pass at a time.

mod audit;
mod compact;
mod container_sync;
mod deletion;
mod index_audit;
mod listings;
mod replicate;
mod schedule;
mod update;
mod visits;
mod zones;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use futures::future::LocalBoxFuture;
pub(crate) use replicate::{ObjectRepair, warn_of_unsupported_codes};
pub(crate) use schedule::{Assignment, Dispatcher, plan};
#[cfg(test)]
pub(crate) use schedule::{chore_names, pass_now};
use spinetail_client::{Client, Timeouts};
use spinetail_index::Address;
use spinetail_protocol::constraints::Tier;
use spinetail_ring::{RingDevice, Rings};
use spinetail_runtime::Tally;

use crate::config::ServerConfig;
use crate::core::Core;

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, serde::Serialize, serde::Deserialize,
)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Job {
    /// Check what is stored, reclaim what has expired, and compact packed volumes
    Audit,
    /// Move objects that were written under another policy than their container's
    Reconcile,
    /// Deliver delayed container updates, and report container totals to accounts
    Update,
    /// Send peers what they lack, rebuild lost fragments, and move handoffs home
    Replicate,
    /// Empty the accounts that have been deleted
    Reap,
    /// Delete what purged containers held
    Gc,
    /// Copy changes from other zones, and containers to their X-Container-Sync-To
    Sync,
}

impl fmt::Display for Job {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

struct Chore {
    name: &'static str,
    job: Job,
    /// The chore exists where this server does.
    tier: Tier,
    /// The pause between passes in the background.
    interval: fn(&ServerConfig) -> Duration,
    /// Its passes can take days, and resume where they stopped. So one that runs in the
    /// background gives way to one that an operator asks for.
    resumable: bool,
    pass: for<'a> fn(&'a Core, &'a ServerConfig) -> LocalBoxFuture<'a, Tally>,
}

/// A client that waits for every server but those that have hung of late.
fn job_client(core: &Core, rings: Arc<Rings>, timeouts: Timeouts) -> Client {
    let client = Client::new(rings, core.pool.clone()).on_replication_network();
    client.with_timeouts(timeouts).with_patience(timeouts.silence)
}

/// Tells the listings that `device` holds only for their primaries.
fn handoff_test(core: &Core, tier: Tier, device: &str) -> impl Fn(Address) -> bool {
    let is_this = move |it: &RingDevice| it.name == device && core.node.has_device(tier, it);
    // A device that the ring does not know is not replicated, so no primary stands in for it.
    let ring = core.node.rings_of(tier).pop().filter(|ring| ring.devices().any(is_this));
    move |Address { partition, hash, .. }| {
        ring.as_ref().is_some_and(|ring| {
            ring.partition(&hash) == partition
                && !ring.primaries(partition).into_iter().any(is_this)
        })
    }
}

/// `spinetail run` takes a job's chores in this order.
static CHORES: &[Chore] = &[
    Chore {
        name: "scrub",
        job: Job::Audit,
        tier: Tier::Object,
        interval: |server| server.audit.scrub_interval,
        resumable: true,
        pass: |core, server| Box::pin(audit::scrub(core, server)),
    },
    Chore {
        name: "expiry",
        job: Job::Audit,
        tier: Tier::Object,
        interval: |_| audit::EXPIRY_INTERVAL,
        resumable: false,
        pass: |core, server| Box::pin(audit::expire(core, server)),
    },
    Chore {
        name: "expirer queue",
        job: Job::Audit,
        tier: Tier::Object,
        interval: |server| server.audit.queue_interval,
        resumable: false,
        pass: |core, server| Box::pin(audit::work_off_queue(core, server)),
    },
    Chore {
        name: "compactor",
        job: Job::Audit,
        tier: Tier::Object,
        interval: |_| compact::INTERVAL,
        resumable: false,
        pass: |core, server| Box::pin(compact::compact_drives(core, server)),
    },
    Chore {
        name: "container replicator",
        job: Job::Replicate,
        tier: Tier::Container,
        interval: |server| server.listings.replicator_interval,
        resumable: false,
        pass: |core, server| Box::pin(listings::replicate(core, server)),
    },
    Chore {
        name: "account replicator",
        job: Job::Replicate,
        tier: Tier::Account,
        interval: |server| server.listings.replicator_interval,
        resumable: false,
        pass: |core, server| Box::pin(listings::replicate(core, server)),
    },
    Chore {
        name: "reconciler",
        job: Job::Reconcile,
        tier: Tier::Container,
        interval: |server| server.listings.reconciler_interval,
        resumable: false,
        pass: |core, server| Box::pin(listings::reconcile(core, server)),
    },
    Chore {
        name: "row sweeper",
        job: Job::Audit,
        tier: Tier::Container,
        interval: |_| index_audit::SWEEP_INTERVAL,
        resumable: false,
        pass: |core, server| Box::pin(index_audit::sweep(core, server)),
    },
    Chore {
        name: "container auditor",
        job: Job::Audit,
        tier: Tier::Container,
        interval: |server| server.listings.auditor_interval,
        resumable: true,
        pass: |core, server| Box::pin(index_audit::check(core, server)),
    },
    Chore {
        name: "account auditor",
        job: Job::Audit,
        tier: Tier::Account,
        interval: |server| server.listings.auditor_interval,
        resumable: true,
        pass: |core, server| Box::pin(index_audit::check(core, server)),
    },
    Chore {
        name: "object updater",
        job: Job::Update,
        tier: Tier::Object,
        interval: |server| server.updater.interval,
        resumable: false,
        pass: |core, server| Box::pin(update::deliver_pendings(core, server)),
    },
    Chore {
        name: "container updater",
        job: Job::Update,
        tier: Tier::Container,
        interval: |server| server.updater.interval,
        resumable: false,
        pass: |core, server| Box::pin(update::report_containers(core, server)),
    },
    Chore {
        name: "account reaper",
        job: Job::Reap,
        tier: Tier::Account,
        interval: |server| server.deletion.reaper_interval,
        resumable: false,
        pass: |core, server| Box::pin(deletion::reap(core, server)),
    },
    Chore {
        name: "instance lister",
        job: Job::Gc,
        tier: Tier::Container,
        interval: |server| server.deletion.collector_interval,
        resumable: false,
        pass: |core, server| Box::pin(deletion::enlist(core, server)),
    },
    Chore {
        name: "collector",
        job: Job::Gc,
        tier: Tier::Container,
        interval: |server| server.deletion.collector_interval,
        resumable: false,
        pass: |core, server| Box::pin(deletion::collect(core, server)),
    },
    Chore {
        name: "account announcer",
        job: Job::Sync,
        tier: Tier::Account,
        interval: |server| server.deletion.sync_interval,
        resumable: false,
        pass: |core, server| Box::pin(zones::announce(core, server)),
    },
    Chore {
        name: "container announcer",
        job: Job::Sync,
        tier: Tier::Container,
        interval: |server| server.deletion.sync_interval,
        resumable: false,
        pass: |core, server| Box::pin(zones::announce(core, server)),
    },
    Chore {
        name: "zone sync",
        job: Job::Sync,
        tier: Tier::Container,
        interval: |server| server.deletion.sync_interval,
        resumable: false,
        pass: |core, server| Box::pin(zones::pull(core, server)),
    },
    Chore {
        name: "zone lag",
        job: Job::Sync,
        tier: Tier::Container,
        interval: |_| zones::LAG_INTERVAL,
        resumable: false,
        pass: |core, server| Box::pin(zones::measure_lag(core, server)),
    },
    Chore {
        name: "container sync",
        job: Job::Sync,
        tier: Tier::Container,
        interval: |server| server.container_sync.interval,
        resumable: false,
        pass: |core, server| Box::pin(container_sync::sync_containers(core, server)),
    },
    Chore {
        name: "object replicator",
        job: Job::Replicate,
        tier: Tier::Object,
        interval: |server| server.replication.replicator.interval,
        resumable: false,
        pass: |core, server| Box::pin(replicate::replicate_objects(core, server)),
    },
    Chore {
        name: "object reconstructor",
        job: Job::Replicate,
        tier: Tier::Object,
        interval: |server| server.replication.reconstructor.interval,
        resumable: false,
        pass: |core, server| Box::pin(replicate::reconstruct_fragments(core, server)),
    },
];
