//! The object, container and account servers.
//!
//! A request flows one way: `accept` takes its connection, `connection` reads its head, `router`
//! picks its server, `admission` lets it wait for its device, and a handler in `object`,
//! `container` or `account` answers it.

mod accept;
mod account;
pub(crate) mod admission;
mod batches;
mod connection;
mod container;
mod http;
mod listing;
pub(crate) mod monitoring;
mod object;
mod own_jobs;
mod router;

pub(crate) use accept::{Stop, accept};
pub use connection::serve_connection;
pub use object::mime;
pub use own_jobs::answer_own_jobs;
