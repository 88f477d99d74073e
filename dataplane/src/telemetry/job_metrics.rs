//! The metrics that background jobs publish.

use super::metric::Metric;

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
pub(crate) static ALWAYS_DESCRIBED: [&Metric; 6] =
    [&SYNC_LAG, &EXPIRED, &COMPACTED_VOLUMES, &COMPACTION_COPIED, &SCRUB_READ, &SCRUB_QUARANTINES];
