//! What the benchmarks share: timing tables, real nodes on loopback, and requests to them.

mod cluster;
mod connection;
mod fio;
mod invocation;
mod pinning;
mod process;
mod table;
mod workload;

pub use cluster::{Cluster, Software};
pub use connection::{Connection, Reply, in_parallel, unix_time};
pub use fio::Fio;
pub use invocation::{numbers, program, scratch_dir};
pub use pinning::Cpu;
pub use process::Process;
pub use table::{Table, median};
pub use workload::Workload;
