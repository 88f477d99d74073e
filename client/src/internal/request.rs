//! Builds requests for jobs that talk to one device directly.

use spinetail_protocol::http::{Method, RequestHead};
use spinetail_protocol::path::unquote;
use spinetail_protocol::{Headers, ObjectName, Partition, Status, Timestamp};

use crate::{Reply, backend_target};

/// With these headers, a sharded container answers a row's update with the shard that takes it.
pub const ACCEPT_REDIRECTS: [(&str, &str); 2] =
    [("X-Backend-Accept-Redirect", "true"), ("X-Backend-Accept-Quoted-Location", "true")];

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

/// When a container was sharded, and the `account/container` that now takes the row.
pub fn redirect_of(reply: &Reply) -> Option<(Timestamp, String)> {
    let location =
        reply.headers.get("Location").filter(|_| reply.status == Status::MOVED_PERMANENTLY)?;
    let is_quoted = reply.headers.is_true("X-Backend-Location-Is-Quoted");
    let location = if is_quoted { unquote(location) } else { location.into() };
    let location = str::from_utf8(&location).ok()?;
    let mut parts = location.strip_prefix("http://").unwrap_or(location).split('/').skip(1);
    Some((
        reply.headers.parsed("X-Backend-Redirect-Timestamp")?,
        format!("{}/{}", parts.next()?, parts.next()?),
    ))
}
