//! Cores, io_uring, buffers, connections, digests and the clock.
//!
//! A *core* is one thread with a glommio executor and an io_uring of our own. glommio schedules
//! the tasks; every socket and file operation, every timer and the core's sleep go through that
//! second ring, so a round of requests costs one system call. Everything `async` here must run on
//! a core: inside [`block_on`], or a thread from [`spawn_core`].

mod buffer;
mod buffer_pool;
pub mod clock;
mod core;
#[cfg_attr(feature = "simulation", path = "simulation/disk.rs")]
pub mod disk;
mod free_space;
mod group_commit;
mod host;
mod inbox;
mod md5;
pub mod memory;
pub mod net;
mod priority;
#[cfg(feature = "simulation")]
pub mod simulation;
mod tally;
mod task;
mod thread;
mod uring;
mod workers;
mod xxh3;

pub use buffer::Buffer;
pub use core::{block_on, spawn_core, try_block_on};
pub use free_space::FreeSpace;
pub use futures::channel::oneshot::{Receiver, Sender, channel as oneshot};
pub use group_commit::{GroupCommit, SyncFailed};
pub use host::{HostError, allowed_cpus, raise_file_limit, spawn_thread};
pub use inbox::batch_wakes;
pub use md5::Md5;
pub use tally::Tally;
pub use task::{give_way, in_background, is_in_background, spawn, spawn_background, yield_now};
pub use thread::{Condvar, Thread};
pub use uring::socket_waits;
pub use workers::Workers;
pub use xxh3::xxh3_of_block;
