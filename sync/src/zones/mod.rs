//! Keeping zones alike. A zone is a whole cluster, and all of them take writes.
//!
//! `announcer` writes to the `log` which names have changed here. `puller` works off the log that
//! a peer keeps for this zone: `account` and `container` merge a name's history, `feed` finds the
//! objects that have changed, and `object` copies them. An entry only says where to look, so any
//! step may be repeated, and a crash between two loses nothing.

mod account;
mod announcer;
mod container;
mod deletion;
mod feed;
mod lag;
mod log;
mod object;
mod puller;
mod view;

use std::time::Duration;

pub use announcer::Announcer;
pub use lag::Lag;
use spinetail_client::Client;

/// The way from a peer into this zone.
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

/// Why a name has to wait for the next pass.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Setback {
    #[error(transparent)]
    Cluster(#[from] spinetail_client::Error),
    #[error(transparent)]
    Replica(#[from] spinetail_client::internal::Failure),
    #[error("this zone has no storage policy named {0:?}; add one to swift.conf")]
    NoPolicy(String),
    #[error("{0}")]
    Waiting(&'static str),
}
