//! A Swift cluster as seen through its rings.

mod pool;

pub use pool::{LocalServers, Pool, Reply, RequestError, Timeouts, backend_target};
