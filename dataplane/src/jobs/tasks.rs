//! Every task, with its job and its interval.

use std::time::Duration;

use futures::future::LocalBoxFuture;
use spinetail_protocol::constraints::Tier;
use spinetail_repair::PassReport;

use super::pass::Pass;
use super::{
    audit, compact, container_sync, deletion, index_audit, listings, replicate, shard, update,
    zones,
};
use crate::config::{Job, ServerConfig};

pub(super) struct Task {
    pub name: &'static str,
    pub job: Job,
    /// The task exists where this server does.
    pub tier: Tier,
    /// The pause between passes in the background.
    pub interval: fn(&ServerConfig) -> Duration,
    /// Its passes can take days, and resume where they stopped. So one that runs in the
    /// background gives way to one that an operator asks for.
    pub resumable: bool,
    pub pass: for<'a> fn(&'a Pass<'a>) -> LocalBoxFuture<'a, PassReport>,
}

/// `spinetail run` takes a job's tasks in this order.
pub(super) static TASKS: &[Task] = &[
    Task {
        name: "scrub",
        job: Job::Audit,
        tier: Tier::Object,
        interval: |server| server.audit.scrub_interval,
        resumable: true,
        pass: |pass| Box::pin(audit::scrub(pass)),
    },
    Task {
        name: "expiry",
        job: Job::Audit,
        tier: Tier::Object,
        interval: |_| audit::EXPIRY_INTERVAL,
        resumable: false,
        pass: |pass| Box::pin(audit::expire(pass)),
    },
    Task {
        name: "expirer queue",
        job: Job::Audit,
        tier: Tier::Object,
        interval: |server| server.audit.queue_interval,
        resumable: false,
        pass: |pass| Box::pin(audit::work_off_queue(pass)),
    },
    Task {
        name: "compactor",
        job: Job::Audit,
        tier: Tier::Object,
        interval: |_| compact::INTERVAL,
        resumable: false,
        pass: |pass| Box::pin(compact::compact_devices(pass)),
    },
    Task {
        name: "container replicator",
        job: Job::Replicate,
        tier: Tier::Container,
        interval: |server| server.listings.replicator_interval,
        resumable: false,
        pass: |pass| Box::pin(listings::replicate(pass)),
    },
    Task {
        name: "account replicator",
        job: Job::Replicate,
        tier: Tier::Account,
        interval: |server| server.listings.replicator_interval,
        resumable: false,
        pass: |pass| Box::pin(listings::replicate(pass)),
    },
    Task {
        name: "reconciler",
        job: Job::Reconcile,
        tier: Tier::Container,
        interval: |server| server.listings.reconciler_interval,
        resumable: false,
        pass: |pass| Box::pin(listings::reconcile(pass)),
    },
    Task {
        name: "row sweeper",
        job: Job::Audit,
        tier: Tier::Container,
        interval: |_| index_audit::SWEEP_INTERVAL,
        resumable: false,
        pass: |pass| Box::pin(index_audit::sweep(pass)),
    },
    Task {
        name: "container auditor",
        job: Job::Audit,
        tier: Tier::Container,
        interval: |server| server.listings.auditor_interval,
        resumable: true,
        pass: |pass| Box::pin(index_audit::check(pass)),
    },
    Task {
        name: "account auditor",
        job: Job::Audit,
        tier: Tier::Account,
        interval: |server| server.listings.auditor_interval,
        resumable: true,
        pass: |pass| Box::pin(index_audit::check(pass)),
    },
    Task {
        name: "object updater",
        job: Job::Update,
        tier: Tier::Object,
        interval: |server| server.updater.interval,
        resumable: false,
        pass: |pass| Box::pin(update::deliver_pendings(pass)),
    },
    Task {
        name: "container updater",
        job: Job::Update,
        tier: Tier::Container,
        interval: |server| server.updater.interval,
        resumable: false,
        pass: |pass| Box::pin(update::report_containers(pass)),
    },
    Task {
        name: "account reaper",
        job: Job::Reap,
        tier: Tier::Account,
        interval: |server| server.deletion.reaper_interval,
        resumable: false,
        pass: |pass| Box::pin(deletion::reap(pass)),
    },
    Task {
        name: "instance lister",
        job: Job::Gc,
        tier: Tier::Container,
        interval: |server| server.deletion.collector_interval,
        resumable: false,
        pass: |pass| Box::pin(deletion::enlist(pass)),
    },
    Task {
        name: "collector",
        job: Job::Gc,
        tier: Tier::Container,
        interval: |server| server.deletion.collector_interval,
        resumable: false,
        pass: |pass| Box::pin(deletion::collect(pass)),
    },
    Task {
        name: "account announcer",
        job: Job::Sync,
        tier: Tier::Account,
        interval: |server| server.deletion.sync_interval,
        resumable: false,
        pass: |pass| Box::pin(zones::announce(pass)),
    },
    Task {
        name: "container announcer",
        job: Job::Sync,
        tier: Tier::Container,
        interval: |server| server.deletion.sync_interval,
        resumable: false,
        pass: |pass| Box::pin(zones::announce(pass)),
    },
    Task {
        name: "zone sync",
        job: Job::Sync,
        tier: Tier::Container,
        interval: |server| server.deletion.sync_interval,
        resumable: false,
        pass: |pass| Box::pin(zones::pull(pass)),
    },
    Task {
        name: "zone lag",
        job: Job::Sync,
        tier: Tier::Container,
        interval: |_| zones::LAG_INTERVAL,
        resumable: false,
        pass: |pass| Box::pin(zones::measure_lag(pass)),
    },
    Task {
        name: "container sync",
        job: Job::Sync,
        tier: Tier::Container,
        interval: |server| server.container_sync.interval,
        resumable: false,
        pass: |pass| Box::pin(container_sync::sync_containers(pass)),
    },
    Task {
        name: "sharder",
        job: Job::Shard,
        tier: Tier::Container,
        interval: |server| server.sharder.interval,
        resumable: false,
        pass: |pass| Box::pin(shard::shard_containers(pass)),
    },
    Task {
        name: "object replicator",
        job: Job::Replicate,
        tier: Tier::Object,
        interval: |server| server.replication.replicator.interval,
        resumable: false,
        pass: |pass| Box::pin(replicate::replicate_objects(pass)),
    },
    Task {
        name: "object reconstructor",
        job: Job::Replicate,
        tier: Tier::Object,
        interval: |server| server.replication.reconstructor.interval,
        resumable: false,
        pass: |pass| Box::pin(replicate::reconstruct_fragments(pass)),
    },
];
