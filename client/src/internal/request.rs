//! For jobs that ask one device by themselves.

use std::time::Duration;

use spinetail_protocol::http::{Method, RequestHead};
use spinetail_protocol::{Headers, ObjectName, Partition};

use crate::{Timeouts, backend_target};

/// A request about an object: for itself on an object server, or for its row on a container server.
pub fn object_request(
    method: Method,
    (device, partition): (&str, Partition),
    name: &ObjectName,
    headers: Headers,
) -> RequestHead {
    RequestHead::new(method, backend_target(device, partition, &[&name.as_str()[1..]]), headers)
}

/// Bounds a whole exchange, since a server that trickles is never silent.
pub fn exchange_limit(timeouts: Timeouts) -> Duration {
    timeouts.connect.saturating_add(timeouts.silence.saturating_mul(3))
}
