//! Metrics that tasks publish. `/metrics` and `spinetail status` show whatever is set here.
//!
//! ```text
//! static BACKLOG: Metric = Metric::gauge("gc_backlog", "Containers to collect", &["device"]);
//! BACKLOG.set(&[device.name.as_str()], 12.0);
//! ```
//!
//! Publishing takes a lock that all cores share, so it is for passes and not for requests.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use spinetail_protocol::Timestamp;

/// Further label sets of one metric are left out.
const MAX_SERIES: usize = 4096;

static PUBLISHED: Mutex<BTreeMap<&str, (&Metric, SeriesByLabels)>> = Mutex::new(BTreeMap::new());

type SeriesByLabels = BTreeMap<Vec<String>, Value>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Gauge,
    Counter,
}

#[derive(Clone, Copy)]
enum Value {
    Number(f64),
    SecondsSince(Timestamp),
}

/// A name without `spinetail_`. One that ends in `_seconds` or `_bytes` is shown in that unit.
pub(crate) struct Metric {
    name: &'static str,
    help: &'static str,
    labels: &'static [&'static str],
    kind: Kind,
}

/// A metric as it stands.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Reading {
    pub name: String,
    pub help: String,
    pub kind: Kind,
    pub samples: Vec<Sample>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Sample {
    pub labels: BTreeMap<String, String>,
    pub value: f64,
}

impl Metric {
    pub(crate) const fn gauge(
        name: &'static str,
        help: &'static str,
        labels: &'static [&'static str],
    ) -> Self {
        Self { name, help, labels, kind: Kind::Gauge }
    }

    /// Its name ends in `_total`.
    pub(crate) const fn counter(
        name: &'static str,
        help: &'static str,
        labels: &'static [&'static str],
    ) -> Self {
        Self { name, help, labels, kind: Kind::Counter }
    }

    /// `labels` are the values of the metric's labels, in their order.
    pub(crate) fn set(&'static self, labels: &[&str], value: f64) {
        self.update(labels, |_| Value::Number(value));
    }

    /// Shows the seconds since `time`, so that a lag goes on growing while its task is stuck.
    pub(crate) fn set_since(&'static self, labels: &[&str], time: Timestamp) {
        self.update(labels, |_| Value::SecondsSince(time));
    }

    /// Has a lag that can't be measured any more grow from what it last was.
    pub(crate) fn let_grow(&'static self, labels: &[&str]) {
        self.update(labels, |old| match old {
            Some(growing @ Value::SecondsSince(_)) => growing,
            _ => Value::SecondsSince(spinetail_runtime::clock::now()),
        });
    }

    pub(crate) fn add(&'static self, labels: &[&str], amount: u64) {
        self.update(labels, |old| match old {
            Some(Value::Number(old)) => Value::Number(old + amount as f64),
            _ => Value::Number(amount as f64),
        });
    }

    /// Keeps the series whose labels pass, and so drops those of peers or devices that are gone.
    /// From this call on the metric is described in `/metrics`, even with no series.
    pub(crate) fn retain(&'static self, is_kept: impl Fn(&[String]) -> bool) {
        self.with_series(|series| series.retain(|labels, _| is_kept(labels)));
    }

    /// Of all series that were given a number.
    pub(crate) fn sum(&self) -> f64 {
        let published = PUBLISHED.lock();
        let values = published.get(self.name).into_iter().flat_map(|(_, series)| series.values());
        values.map(|value| if let Value::Number(number) = value { *number } else { 0.0 }).sum()
    }

    fn update(&'static self, labels: &[&str], new: impl FnOnce(Option<Value>) -> Value) {
        assert_eq!(labels.len(), self.labels.len(), "the labels of {}", self.name);
        let labels: Vec<_> = labels.iter().map(ToString::to_string).collect();
        self.with_series(|series| {
            let old = series.get(&labels).copied();
            if old.is_some() || series.len() < MAX_SERIES {
                series.insert(labels, new(old));
            }
        });
    }

    fn with_series(&'static self, act: impl FnOnce(&mut SeriesByLabels)) {
        act(&mut PUBLISHED.lock().entry(self.name).or_insert((self, SeriesByLabels::new())).1);
    }

    fn read(&self, series: &SeriesByLabels, now: Timestamp) -> Reading {
        let sample = |(values, value): (&Vec<String>, &Value)| Sample {
            labels: self.labels.iter().map(ToString::to_string).zip(values.clone()).collect(),
            value: match *value {
                // JSON has no other numbers.
                Value::Number(number) if number.is_finite() => number,
                Value::Number(_) => 0.0,
                Value::SecondsSince(time) => now.since(time).as_secs_f64(),
            },
        };
        let samples = series.iter().map(sample).collect();
        Reading { name: self.name.into(), help: self.help.into(), kind: self.kind, samples }
    }
}

/// By name.
pub(crate) fn published(now: Timestamp) -> Vec<Reading> {
    PUBLISHED.lock().values().map(|(metric, series)| metric.read(series, now)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn values(metric: &Metric, now_secs: u64) -> Vec<f64> {
        let mut readings = published(Timestamp::from_secs(now_secs)).into_iter();
        let reading = readings.find(|reading| reading.name == metric.name).unwrap();
        reading.samples.iter().map(|sample| sample.value).collect()
    }

    #[test]
    fn a_lag_grows_until_it_is_set_again_or_dropped() {
        static LAG: Metric = Metric::gauge("test_lag_seconds", "", &["peer"]);
        LAG.set_since(&["east"], Timestamp::from_secs(100));
        LAG.set(&["west"], 2.5);
        assert_eq!((values(&LAG, 90), values(&LAG, 130)), (vec![0.0, 2.5], vec![30.0, 2.5]));
        LAG.retain(|labels| labels[0] == "west");
        assert_eq!(values(&LAG, 130), [2.5]);
    }

    #[test]
    fn series_are_bounded_and_known_ones_still_count() {
        static SEEN: Metric = Metric::counter("test_seen_total", "", &["name"]);
        (0..2 * MAX_SERIES).for_each(|number| SEEN.add(&[&number.to_string()], 1));
        SEEN.add(&["0"], 2);
        let seen = values(&SEEN, 0);
        assert_eq!((seen.len(), seen[0]), (MAX_SERIES, 3.0));
    }
}
