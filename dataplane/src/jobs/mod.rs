//! Background jobs. A job is what an operator names; it is made of chores, each of which has its
//! own interval and runs on one core, one pass at a time.

mod audit;
mod chores;
mod clients;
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

pub(crate) use replicate::{ObjectRepair, warn_of_unsupported_codes};
pub(crate) use schedule::{Assignment, Dispatcher, plan};
#[cfg(test)]
pub(crate) use schedule::{chore_names, pass_now};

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
