//! Background jobs that remove: expiry, the scrub, the account reaper and the collector.

mod account_deletion;
mod collector;
mod delays;
mod emptier;
mod expirer_queue;
mod expiry;
mod peers;
mod poll;
mod reaper;
mod restore;
mod rows;
mod scrub;
mod shard_reaper;
mod successor;
mod vote;

pub use collector::Collector;
pub use delays::Delays;
pub use emptier::DeletionSlots;
pub use expirer_queue::ExpirerQueue;
pub use expiry::Expiry;
pub use peers::Peers;
pub use poll::local_sighting;
pub use reaper::{Reaper, ReaperOptions};
pub use restore::{NotRestored, Restore};
pub use scrub::Scrub;
