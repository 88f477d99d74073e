//! What a running node tells about itself.

mod metric;

pub(crate) use metric::Metric;

pub(crate) static SYNC_LAG: Metric =
    Metric::gauge("sync_lag_seconds", "How far this zone is behind a peer's changes", &["peer"]);
