//! `/metrics`, in Prometheus's text format. `docs/monitoring.md` lists the metrics.

use std::fmt::Write;

use super::device_status::{DeviceState, DeviceStatus, Packed};
use super::metric::Kind;
use super::requests::{BUCKET_SECONDS, RequestCounts};
use super::status::NodeStatus;
use super::tasks::TaskStatus;

pub(crate) const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// A name without `spinetail_`, its help, and its value if that is known. `_total` makes a counter.
type MetricSpec<T> = (&'static str, &'static str, fn(&T) -> Option<f64>);
type Labels<'a> = [(&'a str, &'a str)];

#[rustfmt::skip]
const NODE: [MetricSpec<NodeStatus>; 8] = [
    ("cores", "Cores that serve requests", |it| Some(it.cores as f64)),
    ("connections", "Open connections from clients and peers", |it| Some(it.connections as f64)),
    ("requests_in_flight", "Requests under way", |it| Some(it.requests_in_flight as f64)),
    ("memory_budget_bytes", "What requests, buffers and caches may take", |it| Some(it.memory_budget_bytes as f64)),
    ("memory_budget_used_bytes", "What they have reserved of it", |it| Some(it.memory_budget_used_bytes as f64)),
    ("memory_refusals_total", "Requests and connections refused for lack of memory", |it| Some(it.memory_refusals as f64)),
    ("memory_evictions_total", "Stalled clients timed out early to free memory", |it| Some(it.memory_evictions as f64)),
    ("log_lines_dropped_total", "Log lines lost to a slow reader", |it| Some(it.dropped_log_lines as f64)),
];

#[rustfmt::skip]
const DEVICE: [MetricSpec<DeviceStatus>; 7] = [
    ("device_size_bytes", "The size of the file system", |it| Some(it.size_bytes? as f64)),
    ("device_free_bytes", "What is free of it, the reserve included", |it| Some(it.free_bytes? as f64)),
    ("device_busy_threads", "Blocking calls under way, of at most 32 for requests and 32 for jobs", |it| Some(it.busy_threads as f64)),
    ("device_queued_calls", "Blocking calls that wait for a thread", |it| Some(it.queued_calls as f64)),
    ("device_queued_rows", "Listing rows that wait to be written", |it| Some(it.queued_rows as f64)),
    ("pending_updates", "Container updates that wait for the updater", |it| Some(it.backlog.as_ref()?.pending_updates as f64)),
    ("expiry_lag_seconds", "How long the oldest due object has waited for its turn", |it| it.expiry_lag_seconds),
];

#[rustfmt::skip]
const PACKED: [MetricSpec<Packed>; 3] = [
    ("packed_volumes", "Volumes of a packed policy", |it| Some(it.volumes as f64)),
    ("packed_live_bytes", "What is in use in them", |it| Some(it.live_bytes as f64)),
    ("packed_dead_bytes", "What compaction can give back", |it| Some(it.dead_bytes as f64)),
];

#[rustfmt::skip]
const TASK: [MetricSpec<TaskStatus>; 9] = [
    ("chore_passes_total", "Whole passes", |it| Some(it.passes as f64)),
    ("chore_failed_passes_total", "Passes in which any item failed", |it| Some(it.failed_passes as f64)),
    ("chore_items_done_total", "Items that passes dealt with", |it| Some(it.items_done as f64)),
    ("chore_items_failed_total", "Items that passes left for later", |it| Some(it.items_failed as f64)),
    ("chore_skipped", "Devices and policies that the last pass left out", |it| Some(it.skipped.len() as f64)),
    ("chore_orphans", "Leftovers that the last pass met, and that no pass can mend", |it| Some(it.orphans as f64)),
    ("chore_last_pass_seconds", "How long the last pass took", |it| Some(it.last_pass?.seconds)),
    ("chore_last_success_timestamp_seconds", "When a pass last ended with no failure, or 0", |it| it.last_success.or(Some(0.0))),
    ("chore_running_since_timestamp_seconds", "When the pass under way began", |it| it.running_since),
];

#[derive(Default)]
struct Exposition {
    text: String,
    /// Of the metric that samples are being added to.
    name: String,
}

impl Exposition {
    fn describe(&mut self, name: String, kind: &str, help: &str) {
        let help = help.replace('\\', r"\\").replace('\n', r"\n");
        self.text.extend(["# HELP ", &name, " ", &help, "\n# TYPE ", &name, " ", kind, "\n"]);
        self.name = name;
    }

    fn begin(&mut self, name: &str, help: &str) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        self.describe(format!("spinetail_{name}"), kind, help);
    }

    fn sample(&mut self, labels: &Labels<'_>, value: f64) {
        self.suffixed("", labels, value);
    }

    fn suffixed(&mut self, suffix: &str, labels: &Labels<'_>, value: f64) {
        self.text.extend([&self.name, suffix]);
        for (at, (name, value)) in labels.iter().enumerate() {
            self.text.extend([if at == 0 { "{" } else { "," }, name, "=\""]);
            for c in value.chars() {
                match c {
                    '\\' | '"' => self.text.extend(['\\', c]),
                    '\n' => self.text.push_str(r"\n"),
                    c => self.text.push(c),
                }
            }
            self.text.push_str(if at + 1 == labels.len() { "\"}" } else { "\"" });
        }
        writeln!(self.text, " {value}").expect("a String takes any write");
    }

    fn metrics<T>(&mut self, metrics: &[MetricSpec<T>], subjects: &[(&T, Vec<(&str, &str)>)]) {
        for (name, help, read) in metrics {
            self.begin(name, help);
            for (subject, labels) in subjects {
                read(subject).inspect(|&value| self.sample(labels, value));
            }
        }
    }

    fn process(&mut self, status: &NodeStatus) {
        for (name, kind, help, value) in [
            ("start_time_seconds", "gauge", "When the node started", status.started_at),
            ("cpu_seconds_total", "counter", "User and system time", status.cpu_seconds),
            ("resident_memory_bytes", "gauge", "With mapped files", status.memory_bytes as f64),
        ] {
            self.describe(format!("process_{name}"), kind, help);
            self.sample(&[], value);
        }
        self.begin("build_info", "The release, as a label");
        self.sample(&[("version", &status.version)], 1.0);
        self.metrics(&NODE, &[(status, Vec::new())]);
    }

    fn requests(&mut self, requests: &[RequestCounts]) {
        self.begin("requests_total", "Requests that were answered, by class of status");
        for counts in requests {
            // A series that appears with its first error would hide that from `rate`.
            for (class, &count) in counts.statuses.iter().filter(|it| *it.1 > 0 || it.0 == "5xx") {
                self.sample(&with(&request_labels(counts), "status", class), count as f64);
            }
        }
        let help = "The time from a request's arrival until its reply is ready to go out";
        self.describe("spinetail_request_duration_seconds".into(), "histogram", help);
        let bounds: Vec<_> =
            BUCKET_SECONDS.iter().map(f64::to_string).chain(["+Inf".into()]).collect();
        for counts in requests {
            let labels = request_labels(counts);
            let mut count = 0;
            for (bound, in_bucket) in bounds.iter().zip(&counts.buckets) {
                count += in_bucket;
                self.suffixed("_bucket", &with(&labels, "le", bound), count as f64);
            }
            self.suffixed("_sum", &labels, counts.seconds);
            self.suffixed("_count", &labels, count as f64);
        }
    }

    fn devices(&mut self, devices: &[DeviceStatus]) {
        // Servers with different `devices` may each have one of the same name.
        let labelled: Vec<_> = devices
            .iter()
            .map(|it| (it, vec![("device", &*it.name), ("path", &it.path)]))
            .collect();
        self.begin("device_state", "1 for the state that the device is in");
        for (device, labels) in &labelled {
            for state in DeviceState::ALL {
                self.sample(&with(labels, "state", &state.name()), (device.state == state).into());
            }
        }
        self.metrics(&DEVICE, &labelled);
        self.begin("quarantined", "Entries in the device's quarantine");
        for (device, labels) in &labelled {
            let Some(backlog) = &device.backlog else { continue };
            for (kind, count) in backlog.quarantined_by_kind() {
                self.sample(&with(labels, "kind", kind), count as f64);
            }
        }
        let packed = labelled.iter().flat_map(|(device, labels)| {
            device.packed.iter().map(|(policy, usage)| (usage, with(labels, "policy", policy)))
        });
        self.metrics(&PACKED, &packed.collect::<Vec<_>>());
    }
}

fn with<'a>(labels: &Labels<'a>, name: &'a str, value: &'a str) -> Vec<(&'a str, &'a str)> {
    [labels, &[(name, value)]].concat()
}

fn request_labels(it: &RequestCounts) -> [(&str, &str); 4] {
    [("server", &it.server), ("method", &it.method), ("policy", &it.policy), ("device", &it.device)]
}

pub(crate) fn render(status: &NodeStatus) -> String {
    let mut page = Exposition::default();
    page.process(status);
    page.requests(&status.requests);
    page.devices(&status.devices);
    let tasks: Vec<_> = status.tasks.iter().map(|it| (it, vec![("chore", &*it.name)])).collect();
    page.metrics(&TASK, &tasks);
    for metric in &status.metrics {
        let kind = if metric.kind == Kind::Counter { "counter" } else { "gauge" };
        page.describe(format!("spinetail_{}", metric.name), kind, &metric.help);
        for sample in &metric.samples {
            let labels: Vec<_> = sample.labels.iter().map(|(name, it)| (&**name, &**it)).collect();
            page.sample(&labels, sample.value);
        }
    }
    page.text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_labels_text_stays_in_its_label() {
        let mut page = Exposition::default();
        page.begin("x_total", "a\nb");
        page.sample(&[("peer", "\"} 1\n\\"), ("b", "")], 2.5);
        let expected = r#"# HELP spinetail_x_total a\nb
# TYPE spinetail_x_total counter
spinetail_x_total{peer="\"} 1\n\\",b=""} 2.5
"#;
        assert_eq!(page.text, expected);
    }
}
