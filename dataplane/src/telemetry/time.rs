//! Times as the status reports them, in Unix seconds.

use std::sync::LazyLock;

use spinetail_protocol::Timestamp;
use spinetail_runtime::clock;

pub(crate) fn unix_seconds(time: Timestamp) -> f64 {
    time.since(Timestamp::ZERO).as_secs_f64()
}

/// When this was first called, which the first core does.
pub(crate) fn started_at() -> f64 {
    static STARTED_AT: LazyLock<f64> = LazyLock::new(|| unix_seconds(clock::now()));
    *STARTED_AT
}
