//! A request as a handler takes it, and the response that it gives back.

mod request;
mod response;

pub(crate) use request::{Request, required_timestamp};
pub(crate) use response::{Outcome, Response, reserved_bytes};
