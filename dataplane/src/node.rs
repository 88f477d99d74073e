//! What all cores share.

use std::net::IpAddr;
use std::sync::Arc;

use parking_lot::RwLock;
use spinetail_protocol::Endpoint;
use spinetail_protocol::constraints::Tier;
use spinetail_ring::{Rings, SwiftConf};
use spinetail_runtime::Workers;

use crate::config::Config;
use crate::drives::Drives;

pub(crate) struct Node {
    pub config: Config,
    pub rings: Arc<Rings>,
    pub drives: Drives,
    /// For blocking calls that concern no one device.
    pub workers: Workers,
    own_addresses: RwLock<Vec<IpAddr>>,
}

impl Node {
    pub(crate) fn new(config: Config, rings: Rings) -> Self {
        let rings = Arc::new(rings);
        let node = Self {
            config,
            drives: Drives::new(rings.clone()),
            rings,
            workers: Workers::new("node"),
            own_addresses: RwLock::default(),
        };
        node.refresh();
        node
    }

    pub(crate) fn swift(&self) -> &SwiftConf {
        self.rings.conf()
    }

    /// Picks up changed rings and network addresses. This blocks.
    pub(crate) fn refresh(&self) {
        self.rings.reload_changed();
        self.drives.follow_rings();
        match if_addrs::get_if_addrs() {
            Ok(interfaces) => {
                *self.own_addresses.write() =
                    interfaces.iter().map(if_addrs::Interface::ip).collect()
            }
            Err(error) => tracing::warn!("can't list this host's addresses: {error}"),
        }
    }

    /// Whether `endpoint` leads to this process's server for `tier`.
    pub(crate) fn is_own(&self, tier: Tier, endpoint: &Endpoint) -> bool {
        let bind = self
            .config
            .server(tier)
            .map(|server| server.bind)
            .filter(|bind| bind.port() == endpoint.port);
        let Some((bind, address)) =
            bind.and_then(|bind| Some((bind.ip(), endpoint.socket_address()?.ip())))
        else {
            return false;
        };
        bind == address || (bind.is_unspecified() && self.own_addresses.read().contains(&address))
    }
}
