//! The one thread that changes an index, and the queue that leads to it.

pub(crate) mod migration;
pub(crate) mod published;
pub(crate) mod quarantine;
pub(crate) mod queue;
pub(crate) mod shared;
pub(crate) mod thread;
