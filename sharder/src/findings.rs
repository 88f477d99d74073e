//! What a pass has seen on one device, for `spinetail status`, the metrics and `/recon/sharding`.

use std::cmp::Reverse;

use serde::{Deserialize, Serialize};

/// Further containers are counted, but not named.
pub(crate) const MAX_NAMED: usize = 1000;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Findings {
    /// The containers that have opted in, or have ranges.
    pub visited: u64,
    pub failed: u64,
    /// Rows that were sent to shards or acceptors.
    pub cleaved_rows: u64,
    pub misplaced_rows: u64,
    /// Containers and shards that have reached the threshold, and the largest of them.
    pub sharding_candidates: u64,
    pub largest: Vec<Candidate>,
    /// Roots with shards that could be joined, and those with the most.
    pub shrinking_candidates: u64,
    pub most_compactible: Vec<Candidate>,
    /// Replicas that have rows left to cleave.
    pub cleaving: u64,
    pub in_progress: Vec<Progress>,
    /// Roots whose ranges have gaps or overlaps.
    pub needing_repair: u64,
}

/// The fields have the names that Swift's sharder gives them in `/recon/sharding`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Candidate {
    pub account: String,
    pub container: String,
    pub root: String,
    /// This replica's place among the primaries. `None` on a handoff.
    pub node_index: Option<usize>,
    pub object_count: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub compactible_ranges: Option<usize>,
}

/// One replica that is being cleaved.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    #[serde(flatten)]
    pub replica: Candidate,
    /// Of its own range.
    pub state: String,
    pub db_state: String,
    /// How many of its ranges are in each of these four states.
    pub found: usize,
    pub created: usize,
    pub cleaved: usize,
    pub active: usize,
    /// The ranges that this replica has copied.
    pub ranges_done: usize,
    pub error: Option<String>,
}

impl Findings {
    /// Adds `other`, and keeps the first `limit` of each kind of candidate.
    pub fn merge(&mut self, other: Self, limit: usize) {
        self.visited += other.visited;
        self.failed += other.failed;
        self.cleaved_rows += other.cleaved_rows;
        self.misplaced_rows += other.misplaced_rows;
        self.sharding_candidates += other.sharding_candidates;
        self.shrinking_candidates += other.shrinking_candidates;
        self.cleaving += other.cleaving;
        self.needing_repair += other.needing_repair;
        self.in_progress.extend(other.in_progress);
        self.in_progress.truncate(MAX_NAMED);
        for (kept, more) in [
            (&mut self.largest, other.largest),
            (&mut self.most_compactible, other.most_compactible),
        ] {
            kept.extend(more);
            kept.sort_by_key(|it| Reverse((it.compactible_ranges, it.object_count)));
            kept.truncate(limit.min(MAX_NAMED));
        }
    }
}
