//! `allow_from`: the networks whose hosts may connect.

use std::net::IpAddr;

use ipnet::{IpNet, Ipv4Net};
use spinetail_protocol::ini::Setting;

use super::ConfigError;
use super::options::FromSetting;

/// The bits of an IPv6 address before the IPv4 address that it maps.
const MAPPED_PREFIX: u8 = 96;

/// Sorted, and never empty.
#[derive(Clone, Debug, PartialEq)]
pub struct Networks(Vec<IpNet>);

impl Networks {
    /// An IPv4 peer is the same peer when it comes through an IPv6 socket.
    pub fn contains(&self, address: IpAddr) -> bool {
        self.0.iter().any(|network| network.contains(&address.to_canonical()))
    }
}

fn network(text: &str) -> Option<IpNet> {
    let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from)).ok()?;
    match (network.addr().to_canonical(), network) {
        (IpAddr::V4(mapped), IpNet::V6(_)) => {
            Ipv4Net::new(mapped, network.prefix_len().checked_sub(MAPPED_PREFIX)?)
                .ok()
                .map(IpNet::V4)
        }
        _ => Some(network),
    }
}

impl FromSetting for Networks {
    fn from_setting(setting: &Setting) -> Result<Self, ConfigError> {
        let networks: Option<Vec<_>> =
            setting.list().flat_map(str::split_whitespace).map(network).collect();
        let expected = "addresses or networks, such as 10.0.0.0/8, fd00::/8";
        let mut networks =
            networks.filter(|it| !it.is_empty()).ok_or_else(|| setting.invalid(expected))?;
        networks.sort();
        Ok(Self(networks))
    }
}
