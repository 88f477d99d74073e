//! Cores, io_uring, buffers, connections, digests and the clock.
//!
//! A *core* is one thread with a glommio executor and an io_uring of our own. glommio divides its
//! time between requests and background tasks. Every socket and file operation, every timer and the core's sleep go through our
//! io_uring. A *round* is one run of all the tasks that are ready, and their operations are
//! submitted together in one system call.
//!
//! Everything `async` here must run on a core: inside [`block_on`], or on a thread from
//! [`spawn_core`].

mod buffer;
mod buffer_pool;
pub mod clock;
mod commit_queue;
mod core;
mod core_slot;
pub mod disk;
mod free_space;
mod group_commit;
mod host;
mod inbox;
mod job_queue;
mod md5;
pub mod memory;
pub mod net;
mod per_core;
mod priority;
#[cfg(feature = "simulation")]
mod simulated_condvar;
#[cfg(feature = "simulation")]
pub mod simulation;
mod socket_waits;
mod space;
mod spawner;
mod sync;
mod tally;
mod task;
mod thread;
mod uring;
mod wake_queue;
mod workers;
#[cfg(feature = "simulation")]
mod world;
mod xxh3;

pub use buffer::Buffer;
pub use core::{block_on, spawn_core, try_block_on};
pub use free_space::FreeSpace;
pub use futures::channel::oneshot::{Receiver, Sender, channel as oneshot};
pub use group_commit::{GroupCommit, SyncFailed};
pub use host::{HostError, allowed_cpus, raise_file_limit};
pub use md5::Md5;
pub use per_core::PerCore;
#[allow(deprecated, reason = "programs may still call it")]
pub use socket_waits::socket_waits;
pub use spawner::spawn_thread;
pub use tally::Tally;
pub use task::{give_way, in_background, is_in_background, spawn, spawn_background, yield_now};
pub use thread::{Condvar, Thread};
pub use wake_queue::batch_wakes;
pub use workers::Workers;
pub use xxh3::xxh3_of_block;
