//! Logs, counters and metrics, and the status that is made of them.
//!
//! This only counts and renders. `server::monitoring` looks at the node and serves the result.

pub(crate) mod device_status;
pub(crate) mod health;
pub(crate) mod host;
pub(crate) mod job_metrics;
pub(crate) mod load;
pub mod logging;
pub mod metric;
pub(crate) mod paths;
pub(crate) mod prometheus;
pub mod requests;
pub(crate) mod sharding;
pub mod status;
pub(crate) mod tasks;
pub(crate) mod test_panic;
pub mod text;
pub(crate) mod time;
