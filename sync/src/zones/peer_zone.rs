//! A peer zone, as the `sync` job sees it.

use std::time::Duration;

use spinetail_client::Client;

/// What it takes to pull changes from one peer into this zone.
pub struct PeerZone<'a> {
    /// The name under which the peer knows this zone.
    pub zone: &'a str,
    pub local: &'a Client,
    pub peer: &'a str,
    pub remote: &'a Client,
    /// Objects of one container to copy at once.
    pub concurrency: usize,
    pub reclaim_age: Duration,
}
