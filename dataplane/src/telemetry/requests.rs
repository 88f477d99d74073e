//! Counting requests by server, device, policy and verb.
//!
//! Each core has counters of its own, which only it writes: a request costs three plain additions.
//! They are made, and registered for readers, when a core first meets a device and policy. Only
//! devices that passed a mount check and policies of `swift.conf` get any, whatever clients send.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::http::{Method, RequestHead};
use spinetail_protocol::{PolicyIndex, Status};
use spinetail_ring::Policy;

use super::paths::is_monitoring;

/// The upper bounds of the latency buckets. One more bucket takes the rest.
pub const BUCKET_SECONDS: [f64; 16] = [
    0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5,
    10.0, 60.0,
];
const CLASSES: [&str; 4] = ["2xx", "3xx", "4xx", "5xx"];
const METHODS: [Method; 12] = {
    use Method::*;
    [Get, Head, Put, Post, Delete, Update, Replicate, Ssync, Survey, Call, Options, Other]
};

static ALL_SERIES: Mutex<Vec<Arc<Series>>> = Mutex::new(Vec::new());

/// With one writer, it needs no atomic addition.
#[derive(Default)]
struct Counter(AtomicU64);

impl Counter {
    fn add(&self, amount: u64) {
        self.0.store(self.get().wrapping_add(amount), Relaxed);
    }

    fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

#[derive(Default)]
struct Counters {
    microseconds: Counter,
    classes: [Counter; CLASSES.len()],
    buckets: [Counter; BUCKET_SECONDS.len() + 1],
}

/// Aligned so that no two cores write to one cache line.
#[repr(align(128))]
struct Series {
    tier: Tier,
    device: String,
    policy: Option<PolicyIndex>,
    policy_name: String,
    by_method: [Counters; METHODS.len()],
}

impl Series {
    fn count(&self, method: Method, status: Status, took: Duration) {
        let known = METHODS.iter().position(|&known| known == method);
        let counters = &self.by_method[known.unwrap_or(METHODS.len() - 1)];
        let seconds = took.as_secs_f64();
        counters.buckets[BUCKET_SECONDS.partition_point(|&bound| bound < seconds)].add(1);
        counters.classes[usize::from(status.0 / 100).clamp(2, 5) - 2].add(1);
        counters.microseconds.add(took.as_micros() as u64);
    }
}

/// By device, and then one for each policy.
type Table = BTreeMap<Box<[u8]>, Vec<Arc<Series>>>;

/// One core's counters, by tier.
#[derive(Default)]
pub(crate) struct RequestCounters([RefCell<Table>; 3]);

impl RequestCounters {
    /// `is_device` tells whether the name in a request's path is that of a device.
    pub(crate) fn record(
        &self,
        tier: Tier,
        policy: Option<&Policy>,
        head: &RequestHead,
        status: Status,
        took: Duration,
        is_device: impl Fn(&str) -> bool,
    ) {
        let mut table = self.0[tier as usize].borrow_mut();
        let index = policy.map(|policy| policy.index);
        let count_if_known = |device: &[u8]| {
            let series = table.get(device)?.iter().find(|series| series.policy == index)?;
            series.count(head.method, status, took);
            Some(())
        };
        let named = head.target.split(|&byte| byte == b'/').nth(1).unwrap_or_default();
        if count_if_known(named).is_some() || is_monitoring(&head.target) {
            return;
        }
        let device = str::from_utf8(named).ok().filter(|name| is_device(name)).unwrap_or("");
        if count_if_known(device.as_bytes()).is_none() {
            let series = Arc::new(Series {
                tier,
                device: device.into(),
                policy: index,
                policy_name: policy.map_or(String::new(), |policy| policy.name.clone()),
                by_method: Default::default(),
            });
            series.count(head.method, status, took);
            ALL_SERIES.lock().push(series.clone());
            table.entry(device.as_bytes().into()).or_default().push(series);
        }
    }
}

/// The requests of one kind since the start, on all cores.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RequestCounts {
    pub server: String,
    /// Empty where there is none, or it is unknown. So is `policy`.
    pub device: String,
    pub policy: String,
    pub method: String,
    /// By class, such as `2xx`.
    pub statuses: BTreeMap<String, u64>,
    /// How many fell in each latency bucket.
    pub buckets: Vec<u64>,
    pub seconds: f64,
}

impl RequestCounts {
    fn add(&mut self, counters: &Counters) {
        for (class, count) in CLASSES.iter().zip(&counters.classes) {
            *self.statuses.entry(class.to_string()).or_default() += count.get();
        }
        self.buckets.resize(counters.buckets.len(), 0);
        self.buckets.iter_mut().zip(&counters.buckets).for_each(|(sum, it)| *sum += it.get());
        self.seconds += counters.microseconds.get() as f64 / 1e6;
    }
}

pub(crate) fn counts() -> Vec<RequestCounts> {
    let all = ALL_SERIES.lock().clone();
    let mut sums = BTreeMap::new();
    for series in &all {
        let used = series.by_method.iter().enumerate();
        for (at, counters) in used.filter(|(_, it)| it.buckets.iter().any(|it| it.get() > 0)) {
            let new = || RequestCounts {
                server: series.tier.name().into(),
                device: series.device.clone(),
                policy: series.policy_name.clone(),
                method: METHODS[at].name().into(),
                ..RequestCounts::default()
            };
            let key = (series.tier, at, &series.device, &series.policy_name);
            sums.entry(key).or_insert_with(new).add(counters);
        }
    }
    sums.into_values().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_includes_its_bound_and_the_last_has_none() {
        let device = Default::default();
        let policy_name = Default::default();
        let by_method = Default::default();
        let series = Series { tier: Tier::Object, device, policy: None, policy_name, by_method };
        for (status, micros) in [(200, 100), (304, 101), (499, 60_000_000), (507, 61_000_000)] {
            series.count(Method::Get, Status(status), Duration::from_micros(micros));
        }
        let mut counts = RequestCounts::default();
        counts.add(&series.by_method[0]);
        assert_eq!(counts.buckets, [1, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 1]);
        assert_eq!(
            (counts.statuses.into_values().collect(), counts.seconds),
            (vec![1; 4], 121.000201)
        );
    }
}
