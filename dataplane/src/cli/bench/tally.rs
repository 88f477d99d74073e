//! The counts and latencies of a phase.

use std::collections::BTreeMap;
use std::time::Duration;

use hdrhistogram::Histogram;
use spinetail::telemetry::text::pluralize;

use super::mix::Operation;

/// Latencies are kept to three figures, from a microsecond to a day.
const MAX_MICROS: u64 = 86_400_000_000;

#[derive(Clone)]
pub(super) struct Figures {
    pub successes: u64,
    pub errors: u64,
    pub unsent: u64,
    /// Of the bodies of successful requests and replies.
    pub bytes: u64,
    micros: Histogram<u64>,
}

impl Default for Figures {
    fn default() -> Self {
        let micros = Histogram::new_with_bounds(1, MAX_MICROS, 3).expect("the bounds are valid");
        Self { successes: 0, errors: 0, unsent: 0, bytes: 0, micros }
    }
}

impl Figures {
    /// Of every request, whether it succeeded, failed or was never sent.
    pub(super) fn latency(&self, quantile: f64) -> Duration {
        Duration::from_micros(self.micros.value_at_quantile(quantile))
    }

    fn time(&mut self, took: Duration, count: u64) {
        self.micros.saturating_record_n(took.as_micros() as u64, count);
    }

    fn add(&mut self, other: &Self) {
        self.successes += other.successes;
        self.errors += other.errors;
        self.unsent += other.unsent;
        self.bytes += other.bytes;
        self.micros.add(&other.micros).expect("all have the same bounds");
    }
}

#[derive(Default)]
pub(super) struct Tally {
    pub by_operation: BTreeMap<Operation, Figures>,
    first_error: Option<String>,
}

impl Tally {
    /// `outcome` is the bytes that were moved.
    pub(super) fn count(
        &mut self,
        operation: Operation,
        took: Duration,
        outcome: anyhow::Result<u64>,
    ) {
        let figures = self.by_operation.entry(operation).or_default();
        figures.time(took, 1);
        match outcome {
            Ok(bytes) => {
                figures.successes += 1;
                figures.bytes += bytes;
            }
            Err(error) => {
                figures.errors += 1;
                self.first_error.get_or_insert_with(|| format!("{}: {error}", operation.name()));
            }
        }
    }

    pub(super) fn count_unsent(&mut self, operation: Operation, waited: Duration, count: u64) {
        let figures = self.by_operation.entry(operation).or_default();
        figures.time(waited, count);
        figures.unsent += count;
    }

    pub(super) fn add(&mut self, other: Self) {
        for (operation, figures) in &other.by_operation {
            self.by_operation.entry(*operation).or_default().add(figures);
        }
        self.first_error = self.first_error.take().or(other.first_error);
    }

    /// Fails if any request did.
    pub(super) fn check(&self, phase: &str) -> anyhow::Result<()> {
        let Some(first) = &self.first_error else { return Ok(()) };
        anyhow::bail!(
            "{} failed while {phase}; first, {first}",
            pluralize(self.total().errors, "request")
        )
    }

    /// Those that were sent.
    pub(super) fn requests(&self) -> u64 {
        self.by_operation.values().map(|figures| figures.successes + figures.errors).sum()
    }

    pub(super) fn total(&self) -> Figures {
        let mut total = Figures::default();
        self.by_operation.values().for_each(|figures| total.add(figures));
        total
    }
}
