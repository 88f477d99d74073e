//! The HTTP server: accepting connections, and taking requests and replies over them.

mod accept;
mod exchange;
mod request;
mod response;

pub(crate) use accept::accept;
#[cfg(test)]
pub(crate) use exchange::converse;
pub(crate) use request::{Request, required_timestamp};
pub(crate) use response::{Outcome, Response, reserved_bytes};
