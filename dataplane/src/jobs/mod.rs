//! Background jobs. A job is what an operator names; it is made of chores, each of which has its
//! own interval and runs on one core, one pass at a time.

mod compact;
mod replicate;
mod schedule;
mod update;

use std::fmt;
use std::time::Duration;

use futures::future::LocalBoxFuture;
pub(crate) use replicate::{ObjectRepair, warn_of_unsupported_codes};
pub(crate) use schedule::{Assignment, Dispatcher, plan};
use spinetail_protocol::constraints::Tier;
use spinetail_runtime::Tally;

use crate::config::ServerConfig;
use crate::core::Core;

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, serde::Serialize, serde::Deserialize,
)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Job {
    /// Compact the volumes of packed policies
    Audit,
    /// Deliver delayed container updates, and report container totals to accounts
    Update,
    /// Send peers what they lack, rebuild lost fragments, and move handoffs home
    Replicate,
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
    pass: for<'a> fn(&'a Core, &'a ServerConfig) -> LocalBoxFuture<'a, Tally>,
}

/// `spinetail run` takes a job's chores in this order.
static CHORES: &[Chore] = &[
    Chore {
        name: "compactor",
        job: Job::Audit,
        tier: Tier::Object,
        interval: |_| compact::INTERVAL,
        pass: |core, server| Box::pin(compact::compact_drives(core, server)),
    },
    Chore {
        name: "object updater",
        job: Job::Update,
        tier: Tier::Object,
        interval: |server| server.updater.interval,
        pass: |core, server| Box::pin(update::deliver_pendings(core, server)),
    },
    Chore {
        name: "container updater",
        job: Job::Update,
        tier: Tier::Container,
        interval: |server| server.updater.interval,
        pass: |core, server| Box::pin(update::report_containers(core, server)),
    },
    Chore {
        name: "object replicator",
        job: Job::Replicate,
        tier: Tier::Object,
        interval: |server| server.replication.replicator.interval,
        pass: |core, server| Box::pin(replicate::replicate_objects(core, server)),
    },
    Chore {
        name: "object reconstructor",
        job: Job::Replicate,
        tier: Tier::Object,
        interval: |server| server.replication.reconstructor.interval,
        pass: |core, server| Box::pin(replicate::reconstruct_fragments(core, server)),
    },
];
