//! Background jobs. A job is what an operator names; it is made of tasks, each of which has its
//! own interval and runs on one core, one pass at a time.

mod audit;
mod clients;
mod compact;
mod container_sync;
mod deletion;
mod index_audit;
mod listings;
mod replicate;
mod schedule;
mod shard;
mod tasks;
mod update;
mod visits;
mod zones;

pub(crate) use replicate::warn_of_unsupported_codes;
pub(crate) use schedule::{Assignment, Dispatcher, plan};
pub use schedule::{pass_now, task_names};
