//! What the benchmarks share: timing tables, real nodes on loopback, and requests to them.

mod connection;
mod site;
mod table;
mod workload;

pub use connection::{Connection, Reply, in_parallel, unix_time};
pub use site::{Process, Site, Software, numbers, program};
pub use table::Table;
pub use workload::Workload;
