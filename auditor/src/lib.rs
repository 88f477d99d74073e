//! Background jobs that remove: expiry and the scrub.

mod delays;
mod expiry;
mod peers;
mod poll;
mod queue;
mod rows;
mod scrub;
mod vote;

pub use delays::Delays;
pub use expiry::Expiry;
pub use peers::Peers;
pub use poll::sight;
pub use queue::ExpirerQueue;
pub use scrub::Scrub;
