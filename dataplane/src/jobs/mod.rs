//! Background jobs. A job is what an operator names; it is made of tasks, each of which has its
//! own interval and makes one pass at a time. One core schedules a task, and the pass's visits to
//! the devices are spread over all cores.

mod audit;
mod clients;
mod compact;
mod container_sync;
mod deletion;
mod index_audit;
mod listings;
mod pass;
mod placement;
mod replicate;
mod schedule;
mod shard;
mod task_cores;
mod tasks;
mod update;
mod visit;
mod zones;

pub(crate) use replicate::warn_of_unsupported_codes;
pub(crate) use schedule::{Assignment, Dispatcher, plan};
pub use schedule::{pass_now, task_names};
