//! One process's status as a screen of text.

use spinetail::telemetry::metric::Reading;
use spinetail::telemetry::requests::BUCKET_SECONDS;
use spinetail::telemetry::status::NodeStatus;
use spinetail_sharder::{Candidate, Findings};

use crate::cli::common::terminal::table::{NONE, Table, bytes, number, or_none, span};

/// The room for one published metric's values, of which the largest go first.
const VALUES_WIDTH: usize = 64;

/// With `earlier`, requests are those since then.
pub(super) fn render(now: &NodeStatus, earlier: Option<&NodeStatus>) -> String {
    let mut text = format!(
        "spinetail {}   pid {}   up {}   cores {}   memory {}   connections {}   requests {}",
        now.version,
        now.pid,
        span((now.time - now.started_at).floor()),
        now.cores,
        bytes(now.memory_bytes),
        now.connections,
        now.requests_in_flight,
    );
    let servers = now.servers.iter().map(|it| format!("{} {}", it.name, it.address));
    text.extend(["\n", &servers.collect::<Vec<_>>().join("   ")]);
    // A node of an earlier release has no budget to tell of.
    if now.memory_budget_bytes > 0 {
        text += &format!(
            "\nmemory budget {} of {}   refused {}   evicted {}",
            bytes(now.memory_budget_used_bytes as u64),
            bytes(now.memory_budget_bytes as u64),
            now.memory_refusals,
            now.memory_evictions,
        );
    }
    if now.dropped_log_lines > 0 {
        text += &format!("\n{} log lines were dropped", now.dropped_log_lines);
    }
    let tables = [
        devices(now),
        requests(now, earlier),
        tasks(now),
        sharding(&now.sharding),
        metrics(&now.metrics),
    ];
    text + "\n" + &tables.iter().map(Table::render).collect::<String>()
}

fn devices(status: &NodeStatus) -> Table {
    let figures =
        ["SIZE", "USED", "THREADS", "QUEUED", "PENDING", "QUARANTINED", "DEAD", "EXPIRY LAG"];
    let mut table = Table::new(&["DEVICE", "STATE"], &figures);
    for device in &status.devices {
        let is_ambiguous = status.devices.iter().filter(|it| it.name == device.name).count() > 1;
        let space = device.size_bytes.zip(device.free_bytes).filter(|(size, _)| *size > 0);
        let backlog = device.backlog.as_ref();
        table.push([
            if is_ambiguous { &device.path } else { &device.name }.clone(),
            device.state.name(),
            or_none(device.size_bytes, bytes),
            or_none(space, |(size, free)| {
                format!("{:.0}%", 100.0 * (1.0 - free as f64 / size as f64))
            }),
            number(device.busy_threads),
            number(device.queued_calls + device.queued_rows),
            or_none(backlog, |it| number(it.pending_updates)),
            or_none(backlog, |it| number(it.quarantined.values().sum::<u64>())),
            or_none(device.packed.values().map(|it| it.dead_bytes).reduce(|a, b| a + b), bytes),
            or_none(device.expiry_lag_seconds, span),
        ]);
    }
    table
}

/// One server's requests of one verb, on all devices.
#[derive(Default)]
struct Traffic {
    errors: u64,
    seconds: f64,
    buckets: [u64; BUCKET_SECONDS.len() + 1],
}

impl Traffic {
    fn of(status: &NodeStatus, kind: (&str, &str)) -> Self {
        let mut sum = Self::default();
        for counts in status.requests.iter().filter(|it| (&*it.server, &*it.method) == kind) {
            sum.errors += counts.statuses.get("5xx").unwrap_or(&0);
            sum.seconds += counts.seconds;
            sum.buckets.iter_mut().zip(&counts.buckets).for_each(|(sum, count)| *sum += count);
        }
        sum
    }

    fn since(self, earlier: &Self) -> Self {
        Self {
            errors: self.errors.saturating_sub(earlier.errors),
            seconds: self.seconds - earlier.seconds,
            buckets: std::array::from_fn(|at| self.buckets[at].saturating_sub(earlier.buckets[at])),
        }
    }

    fn count(&self) -> u64 {
        self.buckets.iter().sum()
    }

    /// The bound of the bucket in which that share of the requests is reached.
    fn percentile(&self, percent: u64) -> String {
        let mut left = (self.count() * percent).div_ceil(100);
        let bound = BUCKET_SECONDS.iter().zip(self.buckets).find(|(_, count)| {
            left = left.saturating_sub(*count);
            left == 0
        });
        match bound {
            _ if self.count() == 0 => NONE.into(),
            Some((&bound, _)) => format!("<{}", span(bound)),
            None => format!(">{}", span(BUCKET_SECONDS[BUCKET_SECONDS.len() - 1])),
        }
    }
}

fn requests(now: &NodeStatus, earlier: Option<&NodeStatus>) -> Table {
    let seconds = now.time - earlier.map_or(now.started_at, |it| it.time);
    let title =
        earlier.map_or("REQUESTS SINCE START".into(), |_| format!("REQUESTS IN {}", span(seconds)));
    let mut table = Table::new(&[&title], &["COUNT", "PER SECOND", "5XX", "MEAN", "MEDIAN", "99%"]);
    let mut kinds: Vec<_> = now.requests.iter().map(|it| (&*it.server, &*it.method)).collect();
    kinds.dedup();
    for kind in kinds {
        let before = earlier.map(|it| Traffic::of(it, kind)).unwrap_or_default();
        let traffic = Traffic::of(now, kind).since(&before);
        let count = traffic.count();
        table.push([
            format!("{} {}", kind.0, kind.1),
            number(count),
            format!("{:.1}", count as f64 / seconds.max(0.001)),
            number(traffic.errors),
            or_none((count > 0).then(|| traffic.seconds / count as f64), span),
            traffic.percentile(50),
            traffic.percentile(99),
        ]);
    }
    table
}

fn tasks(status: &NodeStatus) -> Table {
    let figures = ["PASSES", "DONE", "FAILED", "LAST TOOK", "LAST SUCCESS", "RUNNING"];
    let mut table = Table::new(&["JOB", "CHORE"], &figures);
    let mut tasks: Vec<_> = status.tasks.iter().collect();
    tasks.sort_by_key(|task| &task.job);
    for task in tasks {
        table.push([
            task.job.clone(),
            task.name.clone(),
            number(task.passes),
            number(task.items_done),
            number(task.items_failed),
            or_none(task.last_pass, |pass| span(pass.seconds)),
            or_none(task.last_success, |time| span(status.time - time) + " ago"),
            or_none(task.running_since, |time| span(status.time - time)),
        ]);
    }
    table
}

/// The containers that are being sharded, and then those that could be.
fn sharding(findings: &Findings) -> Table {
    let mut table = Table::new(&["CONTAINER", "SHARDING"], &["OBJECTS"]);
    let mut push = |it: &Candidate, state: String| {
        let name = format!("{}/{}", it.account, it.container);
        table.push([name, state, number(it.object_count)]);
    };
    for it in &findings.in_progress {
        let ranges = it.found + it.created + it.cleaved + it.active;
        push(&it.replica, format!("{}: {} of {ranges} ranges copied", it.state, it.ranges_done));
    }
    findings.largest.iter().for_each(|it| push(it, "large enough to shard".into()));
    for it in &findings.most_compactible {
        push(it, format!("{} shards could be joined", it.compactible_ranges.unwrap_or(0)));
    }
    table
}

/// A line for each published metric. Zeros are left out.
fn metrics(readings: &[Reading]) -> Table {
    let mut table = Table::new(&["FIGURE", "VALUES"], &[]);
    for reading in readings {
        let mut samples: Vec<_> = reading.samples.iter().filter(|it| it.value != 0.0).collect();
        if samples.is_empty() {
            continue;
        }
        let name = reading.name.trim_end_matches("_total");
        let (name, show): (_, fn(f64) -> String) = match name.rsplit_once('_') {
            Some((name, "seconds")) => (name, span),
            Some((name, "bytes")) => (name, |value| bytes(value as u64)),
            _ => (name, number),
        };
        samples.sort_by(|a, b| b.value.total_cmp(&a.value));
        let mut shown = Vec::new();
        let mut width = 0;
        for sample in &samples {
            let labels = sample.labels.values().map(|label| format!("{label} "));
            let value = labels.collect::<String>() + &show(sample.value);
            width += value.len() + 2;
            if width > VALUES_WIDTH && !shown.is_empty() {
                shown.push(format!("{} more", samples.len() - shown.len()));
                break;
            }
            shown.push(value);
        }
        table.push([name.replace('_', " "), shown.join(", ")]);
    }
    table
}

#[cfg(test)]
mod tests {
    use spinetail::telemetry::requests::RequestCounts;

    use super::*;

    fn at(time: f64, fast: u64, slow: u64) -> NodeStatus {
        let on = |device: &str, buckets: Vec<u64>, seconds| RequestCounts {
            server: "object".into(),
            method: "GET".into(),
            device: device.into(),
            buckets,
            seconds,
            ..RequestCounts::default()
        };
        let slowest = [vec![0; BUCKET_SECONDS.len()], vec![slow]].concat();
        let requests = vec![on("d1", vec![0, fast], 0.0), on("d2", slowest, 100.0 * slow as f64)];
        NodeStatus { time, requests, ..NodeStatus::default() }
    }

    #[test]
    fn watching_shows_the_requests_of_the_interval() {
        let line = |now, earlier| {
            let text = requests(&now, earlier).render();
            text.lines().last().unwrap().split_whitespace().collect::<Vec<_>>().join(" ")
        };
        let earlier = at(8.0, 900, 0);
        assert_eq!(line(at(10.0, 998, 2), None), "object GET 1000 100.0 0 200ms <250µs <250µs");
        assert_eq!(
            line(at(10.0, 998, 2), Some(&earlier)),
            "object GET 100 50.0 0 2.0s <250µs >1m00s"
        );
        assert_eq!(line(at(10.0, 900, 0), Some(&earlier)), "object GET 0 0.0 0 - - -");
    }
}
