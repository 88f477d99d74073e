//! A device, as a ring describes it.

use spinetail_protocol::Endpoint;

/// A disk, as a ring describes it.
#[derive(Clone, Debug, PartialEq)]
pub struct RingDevice {
    pub id: u32,
    pub region: u32,
    pub zone: u32,
    /// The directory under its node's `devices`.
    pub name: String,
    pub address: Endpoint,
    pub replication_address: Endpoint,
    pub weight: f64,
}

impl RingDevice {
    /// A device in a zone of its own, with one address for all traffic.
    pub fn new(id: u32, name: &str, address: Endpoint) -> Self {
        let replication_address = address.clone();
        Self {
            id,
            region: 1,
            zone: id,
            name: name.into(),
            address,
            replication_address,
            weight: 1.0,
        }
    }
}
