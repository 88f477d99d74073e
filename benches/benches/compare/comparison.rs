//! One load against each of its servers. They take turns, so that a noisy machine treats them
//! alike.

use crate::loads::Load;
use crate::server_under_test::{Round, ServerUnderTest};

pub(crate) const HEADING: &str = "\
| Load | Server | A second | Ratio | p99, ms | CPU µs each | CPU s a GiB | Generator |
|---|---|--:|--:|--:|--:|--:|--:|";
/// Bodies under this size say little about the cost of a byte.
const LARGE_BYTES: f64 = 500_000.0;

pub(crate) struct Comparison {
    pub name: &'static str,
    pub title: &'static str,
    /// One for each label. The first is the baseline.
    pub results: Vec<ServerResult>,
}

pub(crate) struct ServerResult {
    pub label: &'static str,
    pub median: Round,
}

pub(crate) fn run(load: &Load, seconds: f64, rounds: usize) -> anyhow::Result<Comparison> {
    let start = |&spec| ServerUnderTest::start(load, spec);
    let servers = load.servers.iter().map(start).collect::<anyhow::Result<Vec<_>>>()?;
    let mut measured: Vec<Vec<Round>> = servers.iter().map(|_| Vec::new()).collect();
    for _ in 0..rounds.max(1) {
        for (at, spec) in load.servers.iter().enumerate() {
            let seconds = if spec.is_stock() { seconds } else { seconds.max(load.min_seconds) };
            measured[at].push(servers[at].round(seconds)?);
        }
    }
    let mut results = Vec::<ServerResult>::new();
    for (spec, mut rounds) in load.servers.iter().zip(measured) {
        rounds.sort_by(|a, b| a.per_second.total_cmp(&b.per_second));
        let result =
            ServerResult { label: spec.label, median: rounds.swap_remove(rounds.len() / 2) };
        // Of the servers that share a label, only the fastest is reported.
        let same_label = results.pop_if(|other| other.label == spec.label);
        let faster = same_label.filter(|other| other.median.per_second > result.median.per_second);
        results.push(faster.unwrap_or(result));
    }
    Ok(Comparison { name: load.name, title: load.title, results })
}

/// A whole number, with commas.
pub(crate) fn with_commas(number: f64) -> String {
    match number.round() as u64 {
        small @ ..1000 => small.to_string(),
        large => format!("{},{:03}", with_commas((large / 1000) as f64), large % 1000),
    }
}

impl Comparison {
    pub(crate) fn ratio(&self, round: &Round) -> f64 {
        round.per_second / self.results[0].median.per_second
    }

    /// The rows of a Markdown table under [`HEADING`].
    pub(crate) fn rows(&self) -> String {
        let row = |(at, ServerResult { label, median: round }): (usize, &ServerResult)| {
            let details = round.details.as_ref().map_or("| | |".into(), |it| {
                let per_gib = it.cpu_seconds * f64::from(1 << 30) / it.bytes_per_request;
                let per_gib = if it.bytes_per_request < LARGE_BYTES {
                    String::new()
                } else {
                    format!("{per_gib:.2}")
                };
                let p99 = it.p99_seconds * 1e3;
                let each = with_commas(it.cpu_seconds * 1e6);
                format!("{p99:.1} | {each} | {per_gib} | {:.0}%", it.generator_cpu * 100.0)
            });
            let title = if at == 0 { self.title } else { "" };
            let rate = with_commas(round.per_second);
            let ratio = self.ratio(round);
            format!("| {title} | {label} | {rate} | {ratio:.2} | {details} |\n").replace("  ", " ")
        };
        self.results.iter().enumerate().map(row).collect()
    }
}
