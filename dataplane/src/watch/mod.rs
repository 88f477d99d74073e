//! What a running node tells about itself: `/metrics`, `/recon/`, and the answer to `spinetail status`.
//!
//! Requests, chores and published metrics are counted as they happen. Devices are looked at only
//! when somebody asks, on threads that nothing else waits for.

pub(crate) mod chores;
mod devices;
mod health;
mod host;
mod metric;
mod probe;
mod prometheus;
mod recon;
mod requests;
mod status;
mod survey;

use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

pub(crate) use devices::{DeviceState, DeviceStatus};
pub(crate) use health::{healthcheck, mark_failing};
pub(crate) use metric::{Kind, Metric, Reading};
pub(crate) use requests::{BUCKET_SECONDS, Meters, RequestCounts, record};
use spinetail_protocol::Status;
use spinetail_protocol::http::Method;
use spinetail_runtime::Workers;
use spinetail_runtime::memory;
pub(crate) use status::NodeStatus;

use crate::config::ServerConfig;
use crate::core::Core;
use crate::http::{Outcome, Response};

pub(crate) static SYNC_LAG: Metric =
    Metric::gauge("sync_lag_seconds", "How far this zone is behind a peer's changes", &["peer"]);
pub(crate) static EXPIRED: Metric =
    Metric::counter("expired_objects_total", "Expired objects that were reclaimed", &["device"]);
pub(crate) static COMPACTED_VOLUMES: Metric =
    Metric::counter("compacted_volumes_total", "Volumes that compaction removed", &["device"]);
pub(crate) static COMPACTION_COPIED: Metric =
    Metric::counter("compaction_copied_bytes_total", "What compaction copied", &["device"]);
pub(crate) static SCRUB_READ: Metric =
    Metric::gauge("scrub_read_bytes", "What the scrub's last whole round read", &["device"]);
pub(crate) static SCRUB_QUARANTINES: Metric = Metric::gauge(
    "scrub_quarantines",
    "Quarantines during the scrub's last whole round",
    &["device"],
);

/// Described in `/metrics` even before they have a value, since the alert rules name them.
static ALWAYS_DESCRIBED: [&Metric; 6] =
    [&SYNC_LAG, &EXPIRED, &COMPACTED_VOLUMES, &COMPACTION_COPIED, &SCRUB_READ, &SCRUB_QUARANTINES];

/// Apart from the node's own, which requests wait for.
static WORKERS: LazyLock<Workers> = LazyLock::new(|| Workers::new("watch"));

/// Enough for a check of a hundred devices.
const RECON_BYTES: usize = 64 << 10;
/// The size of the last page of metrics, which tells what the next will take.
static METRICS_BYTES: AtomicUsize = AtomicUsize::new(0);

/// What follows `/recon/`, unless that is a partition on a device of that name.
fn recon_check(path: &[u8]) -> Option<&[u8]> {
    path.strip_prefix(b"/recon/").filter(|check| !check.first().is_some_and(u8::is_ascii_digit))
}

fn is_report(path: &[u8]) -> bool {
    path == b"/metrics" || recon_check(path).is_some()
}

/// Whether a request comes from monitoring, and so is neither counted nor logged as traffic.
pub(crate) fn is_monitoring(target: &[u8]) -> bool {
    let path = target.split(|&byte| byte == b'?').next().unwrap_or(target);
    is_report(path) || path == b"/healthcheck"
}

pub(crate) fn is_for_us(method: Method, path: &str) -> bool {
    is_report(path.as_bytes()) && matches!(method, Method::Get | Method::Head)
}

pub(crate) async fn answer(core: &Core, server: &ServerConfig, path: &str) -> Outcome {
    // An operator needs these most when memory is short.
    let reserve = |bytes| memory::reserve(memory::Kind::Essential, bytes);
    let node = core.node.clone();
    let ok = Response::new(Status::OK);
    let Some(check) = path.strip_prefix("/recon/").map(str::to_owned) else {
        let reservation = reserve(2 * METRICS_BYTES.load(Relaxed)).await?;
        let page = WORKERS.run(move || prometheus::render(&NodeStatus::gather(&node))).await;
        METRICS_BYTES.store(page.len(), Relaxed);
        return Ok(ok.with_body(prometheus::CONTENT_TYPE, page).holding(reservation));
    };
    let reservation = reserve(RECON_BYTES).await?;
    let root = server.devices.clone();
    match WORKERS.run(move || recon::check(&node, &root, &check)).await {
        Some(found) => Ok(ok.with_body("application/json", found.to_string()).holding(reservation)),
        None => Err(Status::NOT_FOUND.because("There is no such check").into()),
    }
}
