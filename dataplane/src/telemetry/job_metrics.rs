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
pub(crate) static SHARDING_CANDIDATES: Metric = Metric::gauge(
    "sharding_candidates",
    "Containers and shards that have reached shard_container_threshold",
    &["device"],
);
pub(crate) static SHRINKING_CANDIDATES: Metric = Metric::gauge(
    "shrinking_candidates",
    "Containers with shards that could be joined",
    &["device"],
);
pub(crate) static CLEAVING: Metric =
    Metric::gauge("cleaving_containers", "Containers with rows left to cleave", &["device"]);
pub(crate) static NEEDING_SHARD_REPAIR: Metric = Metric::gauge(
    "containers_needing_shard_repair",
    "Containers whose shard ranges have gaps or overlaps",
    &["device"],
);
pub(crate) static CLEAVED_ROWS: Metric =
    Metric::counter("cleaved_rows_total", "Rows that were copied to shards", &["device"]);
pub(crate) static MISPLACED_ROWS: Metric = Metric::counter(
    "misplaced_rows_total",
    "Rows that were moved on to the shard that they belong in",
    &["device"],
);

/// Described in `/metrics` even before they have a value, since the alert rules name them.
pub(crate) static ALWAYS_DESCRIBED: [&Metric; 12] = [
    &SYNC_LAG,
    &EXPIRED,
    &COMPACTED_VOLUMES,
    &COMPACTION_COPIED,
    &SCRUB_READ,
    &SCRUB_QUARANTINES,
    &SHARDING_CANDIDATES,
    &SHRINKING_CANDIDATES,
    &CLEAVING,
    &NEEDING_SHARD_REPAIR,
    &CLEAVED_ROWS,
    &MISPLACED_ROWS,
];
