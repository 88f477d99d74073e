//! The result of a run, as JSON or as a table.

use std::collections::BTreeMap;

use serde::Serialize;
use spinetail::telemetry::text::pluralize;

use super::args::Args;
use super::mix::Operation;
use super::outcome::{End, Outcome};
use super::tally::Figures;
use crate::cli::common::terminal::output::Output;
use crate::cli::common::terminal::table::{self, Table};

/// A generator that is busier than this holds the figures down.
const SATURATED: f64 = 0.9;

#[derive(Serialize)]
pub(super) struct Report {
    target: String,
    load: Load,
    seconds: f64,
    ended_by: End,
    generator_busy: f64,
    total: Summary,
    operations: BTreeMap<Operation, Summary>,
    error: Option<String>,
}

#[derive(Serialize)]
struct Load {
    mix: BTreeMap<Operation, u64>,
    sizes: Vec<u64>,
    objects: u64,
    policy: Option<String>,
    connections: u16,
    keep_alive: bool,
    offered_per_second: Option<f64>,
    cores: u16,
}

#[derive(Serialize)]
struct Summary {
    successes: u64,
    errors: u64,
    unsent: u64,
    bytes: u64,
    per_second: f64,
    bytes_per_second: f64,
    latency_seconds: Latency,
}

#[derive(Serialize)]
struct Latency {
    p50: f64,
    p99: f64,
    p999: f64,
    max: f64,
}

impl Summary {
    fn new(figures: &Figures, seconds: f64) -> Self {
        let &Figures { successes, errors, unsent, bytes, .. } = figures;
        let [p50, p99, p999, max] =
            [0.5, 0.99, 0.999, 1.0].map(|it| figures.latency(it).as_secs_f64());
        Self {
            successes,
            errors,
            unsent,
            bytes,
            per_second: successes as f64 / seconds,
            bytes_per_second: bytes as f64 / seconds,
            latency_seconds: Latency { p50, p99, p999, max },
        }
    }

    fn cells(&self, name: &str) -> impl Iterator<Item = String> + use<> {
        let Latency { p50, p99, p999, max } = self.latency_seconds;
        let counts = [
            name.into(),
            self.successes.to_string(),
            self.errors.to_string(),
            format!("{:.0}", self.per_second),
            format!("{}/s", table::bytes(self.bytes_per_second as u64)),
        ];
        counts.into_iter().chain([p50, p99, p999, max].map(table::span))
    }
}

impl Report {
    pub(super) fn new(
        args: &Args,
        target: String,
        outcome: &Outcome,
        error: Option<&anyhow::Error>,
    ) -> Self {
        let tally = &outcome.tally;
        let seconds = outcome.elapsed.as_secs_f64();
        let operations = tally.by_operation.iter();
        Self {
            target,
            load: Load {
                mix: args.mix.weights(),
                sizes: args.size.clone(),
                objects: args.objects,
                policy: args.policy.clone(),
                connections: args.connections,
                keep_alive: !args.no_keep_alive,
                offered_per_second: args.rate,
                cores: args.cores,
            },
            seconds,
            ended_by: outcome.ended_by,
            generator_busy: outcome.busiest_core,
            total: Summary::new(&tally.total(), seconds),
            operations: operations
                .map(|(&it, figures)| (it, Summary::new(figures, seconds)))
                .collect(),
            error: error.map(ToString::to_string),
        }
    }

    pub(super) fn render(&self) -> String {
        let figures = ["DONE", "ERRORS", "PER SECOND", "BODIES", "P50", "P99", "P99.9", "MAX"];
        let mut rows = Table::new(&["OPERATION"], &figures);
        self.operations.iter().for_each(|(operation, it)| rows.push(it.cells(operation.name())));
        if self.operations.len() > 1 {
            rows.push(self.total.cells("all"));
        }
        let mut text = format!(
            "{} for {}, over {}\n{}",
            Output::new().text(&self.target),
            table::span(self.seconds),
            pluralize(self.load.connections.into(), "connection"),
            rows.render()
        );
        if self.ended_by == End::Objects {
            text += "\nThe run ended when nothing was left to delete. Raise --objects.\n";
        }
        if self.total.unsent > 0 {
            let unsent = pluralize(self.total.unsent, "request");
            text += &format!(
                "\nThe rate was not kept: {unsent} fell due and never left. Latencies include that wait.\n"
            );
        }
        if self.generator_busy > SATURATED && !self.operations.is_empty() {
            let percent = 100.0 * self.generator_busy;
            text += &format!(
                "\nThe load generator was {percent:.0}% busy, and may be the limit. Raise --cores.\n"
            );
        }
        text
    }
}
