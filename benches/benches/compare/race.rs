//! One load against all its entrants. They take turns, so that a noisy machine treats them alike.

use crate::contender::{Contender, Round};
use crate::loads::Load;

pub(crate) const HEADING: &str = "\
| Load | Server | A second | Ratio | p99, ms | CPU µs each | CPU s a GiB | Generator |
|---|---|--:|--:|--:|--:|--:|--:|";
/// Bodies under this size say little about the cost of a byte.
const LARGE_BYTES: f64 = 500_000.0;

pub(crate) struct Race {
    pub name: &'static str,
    pub title: &'static str,
    /// Each label with its median round. The first is the baseline.
    pub standings: Vec<(&'static str, Round)>,
}

pub(crate) fn run(load: &Load, seconds: f64, rounds: usize) -> anyhow::Result<Race> {
    let start = |&entrant| Ok((Contender::start(load, entrant)?, Vec::new()));
    let mut contenders = load.entrants.iter().map(start).collect::<anyhow::Result<Vec<_>>>()?;
    for _ in 0..rounds.max(1) {
        for (entrant, (contender, rounds)) in load.entrants.iter().zip(&mut contenders) {
            let seconds = if entrant.is_stock() { seconds } else { seconds.max(load.min_seconds) };
            rounds.push(contender.round(seconds)?);
        }
    }
    let mut standings = Vec::<(_, Round)>::new();
    for (entrant, (_, mut rounds)) in load.entrants.iter().zip(contenders) {
        rounds.sort_by(|a, b| a.per_second.total_cmp(&b.per_second));
        let median = rounds.swap_remove(rounds.len() / 2);
        let namesake =
            standings.pop_if(|(label, _)| *label == entrant.label).map(|(_, round)| round);
        let fastest =
            namesake.filter(|other| other.per_second > median.per_second).unwrap_or(median);
        standings.push((entrant.label, fastest));
    }
    Ok(Race { name: load.name, title: load.title, standings })
}

/// A whole number, with commas.
pub(crate) fn grouped(number: f64) -> String {
    match number.round() as u64 {
        small @ ..1000 => small.to_string(),
        large => format!("{},{:03}", grouped((large / 1000) as f64), large % 1000),
    }
}

impl Race {
    pub(crate) fn ratio(&self, round: &Round) -> f64 {
        round.per_second / self.standings[0].1.per_second
    }

    /// Of a Markdown table under [`HEADING`].
    pub(crate) fn rows(&self) -> String {
        let row = |(at, (label, round)): (usize, &(&str, Round))| {
            let details = round.details.as_ref().map_or("| | |".into(), |it| {
                let per_gib = it.cpu_seconds * f64::from(1 << 30) / it.bytes_per_request;
                let per_gib = if it.bytes_per_request < LARGE_BYTES {
                    String::new()
                } else {
                    format!("{per_gib:.2}")
                };
                let p99 = it.p99_seconds * 1e3;
                let each = grouped(it.cpu_seconds * 1e6);
                format!("{p99:.1} | {each} | {per_gib} | {:.0}%", it.generator_cpu * 100.0)
            });
            let title = if at == 0 { self.title } else { "" };
            let rate = grouped(round.per_second);
            let ratio = self.ratio(round);
            format!("| {title} | {label} | {rate} | {ratio:.2} | {details} |\n").replace("  ", " ")
        };
        self.standings.iter().enumerate().map(row).collect()
    }
}
