//! What a phase has counted, and why it ended.

use std::time::Duration;

use serde::Serialize;

use super::tally::Tally;

#[derive(Clone, Copy, Default, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum End {
    #[default]
    Seconds,
    Requests,
    /// The script has no more tasks: in a workload, nothing is left to delete.
    Objects,
    Signal,
}

#[derive(Default)]
pub(super) struct Outcome {
    pub tally: Tally,
    /// Until the last reply.
    pub elapsed: Duration,
    pub ended_by: End,
    /// When time ran out or a signal came.
    pub cut_off_at: Option<Duration>,
    /// The share of that time for which the busiest of our threads had a CPU.
    pub busiest_core: f64,
}
