//! Objects that were written under a policy which their container turned out not to have.
//!
//! The container replicator puts them on Swift's `queue`. The `reconciler` takes them off, and
//! `mover` does what `plan` decides for each.

mod error;
mod mover;
mod plan;
mod queue;
mod reconciler;

pub use queue::MisplacedQueue;
pub use reconciler::Reconciler;
