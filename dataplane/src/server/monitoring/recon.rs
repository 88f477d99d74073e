//! `/recon/CHECK`: our figures under the names and in the units that `swift-recon` reads.
//!
//! What Swift's own programs still do on this host comes from the files that they leave in
//! `recon_cache_path`. These calls block.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use serde_json::{Value, json};
use spinetail_protocol::Digest;
use spinetail_protocol::constraints::Tier;
use spinetail_ring::RingId;
use spinetail_runtime::clock;
use spinetail_sharder::Findings;

use super::device_status;
use crate::state::Node;
use crate::telemetry::device_status::{DeviceState, DeviceStatus};
use crate::telemetry::job_metrics::{SCRUB_QUARANTINES, SCRUB_READ};
use crate::telemetry::tasks::{self, Pass, TaskStatus};
use crate::telemetry::time::unix_seconds;
use crate::telemetry::{host, sharding};

/// `swift-recon` looks the sum up under this name, whatever its `--swiftdir`.
const STOCK_SWIFT_CONF: &str = "/etc/swift/swift.conf";

/// `None` if Swift has no such check. `root` is the server's `devices`.
pub(super) fn check(node: &Arc<Node>, root: &Path, path: &str) -> Option<Value> {
    let (check, of) = path.split_once('/').unwrap_or((path, ""));
    let devices = || {
        let all = device_status::devices(node).into_iter();
        all.filter(|device| Path::new(&device.path).parent() == Some(root)).collect::<Vec<_>>()
    };
    Some(match check {
        "mem" => host::memory(),
        "load" => host::load(),
        "mounted" => host::mounts(),
        "sockstat" => host::sockets(),
        "time" => unix_seconds(clock::now()).into(),
        "version" => json!({"version": concat!("spinetail-", env!("CARGO_PKG_VERSION"))}),
        "ringmd5" => ring_sums(node),
        "swiftconfmd5" => {
            let path = node.config().swift_dir.join("swift.conf");
            let sum = md5(&path);
            json!({STOCK_SWIFT_CONF: sum, path.to_string_lossy(): sum})
        }
        "devices" => json!({root.to_string_lossy(): device_status::entries(root)}),
        "unmounted" => unmounted(&devices()),
        "diskusage" => devices().iter().map(disk_usage).collect(),
        "quarantined" => quarantined(&devices()),
        "driveaudit" => from_cache(node, "drive", json!({"drive_audit_errors": null})),
        "relinker" => from_cache(node, "relinker", json!({"devices": null, "workers": null})),
        _ => return daemon(node, check, of),
    })
}

/// The checks that are about one tier's daemons.
fn daemon(node: &Arc<Node>, check: &str, of: &str) -> Option<Value> {
    use Tier::{Container, Object};
    let tier = match (check, of) {
        ("async", _) | ("replication", "") => Object,
        ("sharding", _) => Container,
        _ => Tier::ALL.into_iter().find(|tier| tier.name() == of)?,
    };
    let all = tasks::all();
    let task = |name: &str| all.iter().find(|task| task.name == name);
    let last = |role: &str| task(&format!("{} {role}", tier.name()))?.last_pass;
    // `swift-recon` shows how long ago this was, so a pass that skipped work must not move it.
    let completion = |role: &str| task(&format!("{} {role}", tier.name()))?.last_completion;
    let ours = match (check, tier) {
        ("async", _) => pendings(node),
        ("replication", _) => replication(tier, last("replicator"), completion("replicator")),
        ("reconstruction", Object) => json!({
            "object_reconstruction_last": completion("reconstructor"),
            "object_reconstruction_time": last("reconstructor").map(|it| it.seconds / 60.0),
        }),
        ("updater", Container) => {
            json!({"container_updater_sweep": last("updater").map(|it| it.seconds)})
        }
        ("updater", Object) => object_updater(last("updater"), completion("updater")),
        ("expirer", Object) => expirer(task("expiry")),
        ("auditor", Object) => scrub(task("scrub").and_then(|it| it.last_pass)),
        ("auditor", _) => listing_auditor(tier, last("auditor")),
        ("sharding", _) => sharder(task("sharder"), sharding::findings(&node.config())),
        _ => return None,
    };
    Some(if node.config().server(tier).is_some() {
        ours
    } else {
        from_cache(node, tier.name(), ours)
    })
}

/// The keys of `shape`, with the values that a stock program left in `NAME.recon`.
fn from_cache(node: &Node, name: &str, mut shape: Value) -> Value {
    let file = std::fs::read(node.config().recon_cache_path.join(format!("{name}.recon")));
    let cached: Value = serde_json::from_slice(&file.unwrap_or_default()).unwrap_or_default();
    for (key, value) in shape.as_object_mut().into_iter().flatten() {
        *value = cached[key].clone();
    }
    shape
}

fn md5(path: &Path) -> Option<String> {
    Some(Digest::of(std::fs::read(path).ok()?).to_string())
}

fn ring_sums(node: &Node) -> Value {
    let objects = node.swift().policies.iter().map(|policy| RingId::Object(policy.index));
    let rings = [RingId::Account, RingId::Container].into_iter().chain(objects);
    let paths = rings.map(|ring| node.config().swift_dir.join(ring.file_name()));
    paths
        .filter(|path| path.exists())
        .map(|path| (path.display().to_string(), md5(&path)))
        .collect()
}

/// Text stands for a device with errors.
fn mounted(device: &DeviceStatus) -> Value {
    match device.state {
        DeviceState::Ok | DeviceState::Full => true.into(),
        DeviceState::Unmounted | DeviceState::Released => false.into(),
        state => format!("{}: {}", state.name(), device.problem.as_deref().unwrap_or("")).into(),
    }
}

fn unmounted(devices: &[DeviceStatus]) -> Value {
    let all =
        devices.iter().map(|device| json!({"device": device.name, "mounted": mounted(device)}));
    all.filter(|device| device["mounted"] != true).collect()
}

fn disk_usage(device: &DeviceStatus) -> Value {
    let mounted = mounted(device);
    let [size, used, avail] = match device.size_bytes.zip(device.free_bytes) {
        Some((size, free)) if mounted == true => {
            [size, size.saturating_sub(free), free].map(Value::from)
        }
        _ => [""; 3].map(Value::from),
    };
    json!({"device": device.name, "mounted": mounted, "size": size, "used": used, "avail": avail})
}

fn quarantined(devices: &[DeviceStatus]) -> Value {
    let mut totals = BTreeMap::from(["objects", "containers", "accounts"].map(|kind| (kind, 0)));
    let mut policies = BTreeMap::<_, BTreeMap<_, u64>>::new();
    for backlog in devices.iter().filter_map(|device| device.backlog.as_ref()) {
        for (kind, count) in backlog.quarantined_by_kind() {
            *totals.entry(kind).or_default() += count;
        }
        for (directory, count) in backlog.quarantined.iter().filter(|(_, count)| **count > 0) {
            if let Some(suffix) = directory.strip_prefix("objects") {
                let policy = policies.entry(suffix.strip_prefix('-').unwrap_or("0")).or_default();
                *policy.entry("objects").or_default() += count;
            }
        }
    }
    let mut counts = json!(totals);
    counts["policies"] = json!(policies);
    counts
}

/// Unknown until each working device has been counted once.
fn pendings(node: &Arc<Node>) -> Value {
    let config = node.config();
    let root = config.server(Tier::Object).map(|server| server.devices.as_path());
    let mut devices = device_status::devices(node);
    devices.retain(|it| {
        Path::new(&it.path).parent() == root && (it.backlog.is_some() || mounted(it) == true)
    });
    let backlogs = || devices.iter().map(|device| device.backlog.as_ref());
    json!({
        "async_pending": backlogs().map(|it| Some(it?.pending_updates)).sum::<Option<u64>>(),
        "async_pending_last": backlogs().flatten().map(|it| it.counted_at).reduce(f64::min),
    })
}

/// Swift times the object replicator in minutes, and the others in seconds.
fn replication(tier: Tier, pass: Option<Pass>, last: Option<f64>) -> Value {
    let time = pass.map(|it| if tier == Tier::Object { it.seconds / 60.0 } else { it.seconds });
    let stats = pass.map(
        |it| json!({"attempted": it.done + it.failed, "success": it.done, "failure": it.failed}),
    );
    let mut found =
        json!({"replication_time": time, "replication_last": last, "replication_stats": stats});
    if tier == Tier::Object {
        found["object_replication_time"] = time.into();
        found["object_replication_last"] = last.into();
    }
    found
}

fn object_updater(pass: Option<Pass>, last: Option<f64>) -> Value {
    json!({
        "object_updater_sweep": pass.map(|it| it.seconds),
        "object_updater_last": last,
        "object_updater_stats": pass.map(|it| json!({"successes": it.done, "failures": it.failed})),
    })
}

/// There are two passes a second, so the last that had work says more than the very last.
fn expirer(task: Option<&TaskStatus>) -> Value {
    let pass = task.and_then(|task| task.last_busy_pass.or(task.last_pass));
    json!({"object_expiration_pass": pass.map(|it| it.seconds), "expired_last_pass": pass.map(|it| it.done)})
}

/// The scrub checks empty files too, so there is no separate auditor for them.
fn scrub(pass: Option<Pass>) -> Value {
    let stats = pass.map(|it| {
        json!({
            "passes": it.done,
            "errors": it.failed,
            "quarantined": SCRUB_QUARANTINES.sum() as u64,
            "bytes_processed": SCRUB_READ.sum() as u64,
            "start_time": it.finished_at - it.seconds,
            "audit_time": it.seconds,
        })
    });
    json!({"object_auditor_stats_ALL": stats, "object_auditor_stats_ZBF": null})
}

fn listing_auditor(tier: Tier, pass: Option<Pass>) -> Value {
    let key = |name| format!("{}_{name}", tier.name());
    json!({
        key("audits_passed"): pass.map(|it| it.done),
        key("audits_failed"): pass.map(|it| it.failed),
        key("audits_since"): pass.map(|it| it.finished_at - it.seconds),
        key("auditor_pass_completed"): pass.map(|it| it.seconds),
    })
}

fn sharder(task: Option<&TaskStatus>, found: Findings) -> Value {
    let pass = task.and_then(|task| task.last_pass);
    let visited = json!({
        "attempted": found.visited,
        "success": found.visited - found.failed,
        "failure": found.failed,
    });
    let mut stats = visited.clone();
    stats["sharding"] = json!({
        "visited": visited,
        "misplaced": {"placed": found.misplaced_rows},
        "audit_root": {"failure": found.needing_repair},
        "sharding_candidates": {"found": found.sharding_candidates, "top": found.largest},
        "shrinking_candidates": {"found": found.shrinking_candidates, "top": found.most_compactible},
        "sharding_in_progress": {"all": found.in_progress},
    });
    json!({
        "sharding_stats": pass.map(|_| stats),
        "sharding_time": pass.map(|it| it.seconds),
        "sharding_last": task.and_then(|task| task.last_completion),
    })
}
