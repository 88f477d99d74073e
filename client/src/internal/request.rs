//! Builds requests for jobs that talk to one device directly.

use spinetail_protocol::http::{Method, RequestHead};
use spinetail_protocol::{Headers, ObjectName, Partition};

use crate::backend_target;

/// A request about an object: for itself on an object server, or for its row on a container server.
pub fn object_request(
    method: Method,
    device: &str,
    partition: Partition,
    name: &ObjectName,
    headers: Headers,
) -> RequestHead {
    RequestHead::new(method, backend_target(device, partition, &[&name.as_str()[1..]]), headers)
}
