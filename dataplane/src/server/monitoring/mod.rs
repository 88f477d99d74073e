//! The endpoints through which a node reports on itself: `/healthcheck`, `/metrics` and `/recon/`.
//!
//! Requests and tasks are counted in `telemetry` as they happen. Devices are looked at only when
//! somebody asks, on threads that nothing else waits for.

mod device_status;
mod probe;
mod recon;
pub(crate) mod status;

use std::sync::LazyLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use spinetail_protocol::Status;
use spinetail_runtime::{Workers, memory};

use crate::config::ServerConfig;
use crate::server::http::{Outcome, Response};
use crate::state::Core;
use crate::telemetry::{health, prometheus};

/// Separate from the node's workers, which requests wait for.
static WORKERS: LazyLock<Workers> = LazyLock::new(|| Workers::new("watch"));

/// Enough for a check of a hundred devices.
const RECON_BYTES: usize = 64 << 10;
/// The size of the last page of metrics, which tells what the next will take.
static METRICS_BYTES: AtomicUsize = AtomicUsize::new(0);

pub(crate) async fn report(core: &Core, server: &ServerConfig, path: &str) -> Outcome {
    // An operator needs these most when memory is short.
    let reserve = |bytes| memory::reserve(memory::Kind::Essential, bytes);
    let node = core.node.clone();
    let ok = Response::new(Status::OK);
    let Some(check) = path.strip_prefix("/recon/").map(str::to_owned) else {
        let reservation = reserve(2 * METRICS_BYTES.load(Relaxed)).await?;
        let page = WORKERS.run(move || prometheus::render(&status::gather(&node))).await;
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

pub(crate) async fn healthcheck(core: &Core, server: &ServerConfig) -> Response {
    let is_disabled = match server.healthcheck_disable_path.clone() {
        Some(path) => core.node.workers.run(move || path.exists()).await,
        None => false,
    };
    let (status, text) = if is_disabled {
        (Status::UNAVAILABLE, "DISABLED BY FILE")
    } else if health::is_failing(server.tier) {
        (Status::UNAVAILABLE, "FAILING: no request can be served; see the log")
    } else {
        (Status::OK, "OK")
    };
    Response::new(status).with_body("text/plain", text)
}
