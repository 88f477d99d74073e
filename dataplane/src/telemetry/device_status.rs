//! What is known of one device, as `spinetail status --json` prints it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum DeviceState {
    #[default]
    Ok,
    /// It is down to its reserve.
    Full,
    Unmounted,
    /// By `spinetail release`.
    Released,
    Failed,
    Stalled,
    /// It was away for longer than `reclaim_age`.
    Fenced,
    /// A job has stopped, since most of what it read was damaged.
    Damaged,
}

impl DeviceState {
    pub(crate) const ALL: [Self; 8] = [
        Self::Ok,
        Self::Full,
        Self::Unmounted,
        Self::Released,
        Self::Failed,
        Self::Stalled,
        Self::Fenced,
        Self::Damaged,
    ];

    pub fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }
}

/// A stalled device has the figures that it last gave. `None` is unknown.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct DeviceStatus {
    pub name: String,
    pub path: String,
    pub state: DeviceState,
    /// Why the state is not `ok`.
    pub problem: Option<String>,
    pub size_bytes: Option<u64>,
    pub free_bytes: Option<u64>,
    pub busy_threads: usize,
    pub queued_calls: usize,
    pub queued_rows: usize,
    pub expiry_lag_seconds: Option<f64>,
    /// By policy, for those that are packed.
    pub packed: BTreeMap<String, Packed>,
    pub backlog: Option<Backlog>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Packed {
    pub volumes: u64,
    pub live_bytes: u64,
    pub dead_bytes: u64,
}

/// Counts that take a walk of directories to find.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Backlog {
    pub counted_at: f64,
    pub pending_updates: u64,
    /// By directory under `quarantined`.
    pub quarantined: BTreeMap<String, u64>,
}

impl Backlog {
    /// Listings are quarantined a whole index at a time, and Swift's one by one.
    pub(crate) fn quarantined_by_kind(&self) -> [(&'static str, u64); 3] {
        let count = |starts: &[&str]| {
            let is_of_kind = |name: &str| starts.iter().any(|start| name.starts_with(start));
            self.quarantined
                .iter()
                .filter(|(name, _)| is_of_kind(name))
                .map(|(_, count)| count)
                .sum()
        };
        [
            ("objects", count(&["objects"])),
            ("containers", count(&["containers", "listings"])),
            ("accounts", count(&["account"])),
        ]
    }
}

impl DeviceStatus {
    pub(crate) fn with_problem(self, state: DeviceState, problem: impl ToString) -> Self {
        Self { state, problem: Some(problem.to_string()), ..self }
    }
}
