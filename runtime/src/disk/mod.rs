//! Reads and writes of open files that never make a core wait for the disk, and the calls for a
//! device's space.
//!
//! Calls that io_uring would only hand to a thread of its own, such as `mkdir`, `link` and the
//! xattr calls, go to [`crate::Workers`] instead, several to a job.
#[cfg_attr(feature = "simulation", expect(unreachable_pub, reason = "`simulated` wraps it"))]
mod gather;
mod page_cache;
#[cfg_attr(feature = "simulation", expect(unreachable_pub, reason = "`simulated` wraps some"))]
mod real;
#[cfg(feature = "simulation")]
mod simulated;

#[cfg(not(feature = "simulation"))]
pub use gather::write_gathered;
pub use page_cache::is_cached;
#[cfg(not(feature = "simulation"))]
pub use real::{allocate, read, read_once, space, sync_file_system, write};
pub use real::{confirm_sync, read_blocking, sync_all, sync_data, sync_path};
#[cfg(feature = "simulation")]
pub use simulated::{allocate, read, read_once, space, sync_file_system, write, write_gathered};

pub use crate::space::Space;
