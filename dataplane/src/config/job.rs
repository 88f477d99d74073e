//! The background jobs, by the names that an operator gives them.

use std::fmt;

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, serde::Serialize, serde::Deserialize,
)]
#[serde(rename_all = "snake_case")]
pub enum Job {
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
    /// Split large containers into shards, join small shards, and move rows to their shards
    Shard,
}

impl fmt::Display for Job {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}
