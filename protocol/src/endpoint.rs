//! Where a server listens.

use std::fmt;
use std::net::SocketAddr;
use std::str::FromStr;

/// A host name or IP address, and a port. An IPv6 host has no brackets.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Endpoint {
    pub host: String,
    pub port: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("expected HOST:PORT")]
pub struct EndpointError;

impl Endpoint {
    /// `None` if `host` holds anything that no host name or address can.
    pub fn new(host: &str, port: u16) -> Option<Self> {
        let host = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host);
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b".-_:%".contains(&byte);
        ((1..=255).contains(&host.len()) && host.bytes().all(allowed))
            .then(|| Self { host: host.into(), port })
    }

    /// `None` if the host is a name, which must be resolved first.
    pub fn socket_address(&self) -> Option<SocketAddr> {
        Some(SocketAddr::new(self.host.parse().ok()?, self.port))
    }
}

impl From<SocketAddr> for Endpoint {
    fn from(address: SocketAddr) -> Self {
        Self { host: address.ip().to_string(), port: address.port() }
    }
}

impl FromStr for Endpoint {
    type Err = EndpointError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (host, port) = text.trim().rsplit_once(':').ok_or(EndpointError)?;
        Self::new(host, port.parse().map_err(|_| EndpointError)?).ok_or(EndpointError)
    }
}

/// Without brackets: stock servers split at the last colon and look the rest up as it stands.
impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ipv6_is_read_with_or_without_brackets() {
        for text in ["::1:6201", " [::1]:6201"] {
            let endpoint: Endpoint = text.parse().unwrap();
            assert_eq!(endpoint.to_string(), "::1:6201");
            assert_eq!(endpoint.socket_address(), "[::1]:6201".parse().ok());
        }
    }

    #[test]
    fn a_host_is_only_a_name_or_an_address() {
        assert_eq!("node-1.example:80".parse::<Endpoint>().unwrap().socket_address(), None);
        for text in ["", "host", ":80", "host:", "host:65536", "a b:80", "a\r\nb:80", "[::1:80"] {
            assert_eq!(text.parse::<Endpoint>(), Err(EndpointError), "{text:?}");
        }
    }
}
