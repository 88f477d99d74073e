//! Looking host names up, on threads of their own: the system's resolver blocks.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::LazyLock;
use std::time::Duration;

use spinetail_protocol::Endpoint;

use super::NetError;
use crate::{Workers, clock};

static RESOLVER: LazyLock<Workers> = LazyLock::new(|| Workers::new("resolver"));

/// At least one address. IPv4 comes first, since servers listen there unless told otherwise.
pub async fn resolve(server: &Endpoint, timeout: Duration) -> Result<Vec<SocketAddr>, NetError> {
    if let Some(address) = server.socket_address() {
        return Ok(vec![address]);
    }
    let Endpoint { host, port } = server.clone();
    let lookup = RESOLVER.run(move || (host, port).to_socket_addrs());
    let mut addresses: Vec<_> =
        clock::timeout(timeout, lookup).await.ok_or(NetError::TimedOut)??.collect();
    addresses.sort_by_key(SocketAddr::is_ipv6);
    if addresses.is_empty() {
        return Err(io::Error::other("the name has no address").into());
    }
    Ok(addresses)
}
