//! Objects that were written under a policy which their container turned out not to have.
//!
//! The container replicator puts them on Swift's `queue`. The `reconciler` takes them off, and
//! `mover` does what `plan` decides for each.

mod mover;
mod plan;
mod queue;
mod reconciler;

pub use queue::MisplacedQueue;
pub use reconciler::Reconciler;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Setback {
    #[error(transparent)]
    Cluster(#[from] spinetail_client::Error),
    #[error(transparent)]
    Ring(#[from] spinetail_ring::RingError),
    #[error(transparent)]
    Index(#[from] spinetail_index::IndexError),
    #[error("{0}")]
    Waiting(&'static str),
}
