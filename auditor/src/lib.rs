//! Background jobs that remove: expiry and the scrub.

mod delays;
mod expiry;
mod poll;
mod queue;
mod rows;
mod scrub;
mod vote;

use spinetail_client::{Pool, Timeouts};
use spinetail_ring::{RingDevice, Rings};

pub use delays::Delays;
pub use expiry::Expiry;
pub use poll::sight;
pub use queue::ExpirerQueue;
pub use scrub::Scrub;

/// The cluster as a job on one node sees it.
#[derive(Clone, Copy)]
pub struct Peers<'a> {
    pub rings: &'a Rings,
    pub pool: &'a Pool,
    pub timeouts: Timeouts,
    /// Whether a device of an object ring is served by this process.
    pub is_local: &'a dyn Fn(&RingDevice) -> bool,
}
